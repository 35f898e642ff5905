"""From states to the positions of their frames, and the sizes of the modes there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import jax
import numpy as np
from jaxtyping import Complex, Float

from ddvms_jax.arrays import AnyArray, namespace
from ddvms_jax.coordinates.moving.crossings import bridge_crossings
from ddvms_jax.coordinates.moving.frames import Frames, Positions, Sizes
from ddvms_jax.coordinates.moving.lattice import Fields, Lattice, Resampling
from ddvms_jax.coordinates.moving.motions import Shift
from ddvms_jax.coordinates.moving.sites import Sites, States
from ddvms_jax.data.storable import Storable

#: The weight of a complex field's modulus. Its phase may turn, and then says little of a place.
_MODULUS = 3.0
#: Gauss-Newton steps from a correlation's peak, and from the position a snapshot later.
_FROM_A_PEAK, _FROM_A_NEIGHBOUR = 8, 3
#: So many snapshots show which way a feature goes, and so tell it from a twin.
GLIMPSE = 8


@final
@dataclass(frozen=True, eq=False)
class Lens(Storable, tag="Lens"):
    """States as blurred fields on a `lattice` of bounded size, in which features are tracked."""

    sites: Sites
    lattice: Lattice
    is_complex: bool

    def __call__(self, states: States) -> Fields:
        fields, xp = self.sites.to_fields(states), namespace(states)
        if self.is_complex:
            real, imaginary = xp.split(fields, 2, axis=-1)
            modulus = xp.sqrt(real**2 + imaginary**2 + 1e-30)
            fields = xp.concatenate([fields, _MODULUS * modulus], axis=-1)
        return self._blur(fields)

    @cached_property
    def _blur(self) -> Resampling:
        return self.sites.lattice.blur(self.lattice)


@final
@dataclass(frozen=True, eq=False)
class Finder(Storable, tag="Finder"):
    """The `guide` holds the frames as the `lens` shows them. `ridges` hold back its modes.

    Each of the `guesses` is some positions and then sizes, and a state is compared with them all,
    at every shift. `rates` are the usual ones of the positions.
    """

    lens: Lens
    guide: Frames
    ridges: Float[np.ndarray, " modes"]
    guesses: Float[np.ndarray, "guesses motions+modes"]
    rates: Float[np.ndarray, " motions"]

    def locate(self, states: States) -> tuple[Positions, Sizes]:
        """Of each state by itself. JAX can trace this."""
        seen = self.lens(states)
        return self._polish(seen, *self._guess([seen], np.zeros(1)), _FROM_A_PEAK)

    def track(
        self, read: Callable[[slice], States], times: np.ndarray, blocks: Sequence[slice]
    ) -> tuple[Positions, Sizes]:
        """Of a run that is read in these blocks. From its end back, so that they make a path."""
        glimpse = self.lens(read(slice(-GLIMPSE, None)))
        guess = self._guess(list(glimpse[:, None]), times[-len(glimpse) :] - times[-1])
        positions, sizes = self._polish(glimpse[-1:], *guess, _FROM_A_PEAK)
        later = times[-1] + np.arange(2.0), positions + np.arange(2.0)[:, None] * self.rates
        parts: list[tuple[Positions, Sizes]] = []
        for rows in reversed(blocks):
            seen = self.lens(read(rows))
            positions, sizes = track_back(
                self.guide, seen, times[rows], later, sizes[:1], self.ridges
            )
            if len(seen) > 1 or parts:
                later = np.append(times[rows], later[0][:1]), np.vstack([positions, later[1][:1]])
            parts.append((positions, sizes))
        positions, sizes = map(np.vstack, zip(*parts[::-1], strict=True))
        return bridge_crossings(self.guide, times, positions), sizes

    def _polish(
        self, seen: Fields, positions: Positions, sizes: Sizes, steps: int
    ) -> tuple[Positions, Sizes]:
        def improve(_: int, both: tuple[Positions, Sizes]) -> tuple[Positions, Sizes]:
            return self.guide.improve(seen, *both, self.ridges)[:2]

        both = positions, sizes
        if namespace(seen) is not np:
            return jax.lax.fori_loop(0, steps, improve, both)
        for step in range(steps):
            both = improve(step, both)
        return both

    def _guess(self, glimpse: list[Fields], lags: np.ndarray) -> tuple[Positions, Sizes]:
        """The frames are placed in turn, each in what those before it leave unexplained.

        The fields of the `glimpse` are those at these times from the one that is asked for.
        """
        guide, xp, count = self.guide, namespace(*glimpse), len(self.rates)
        positions, sizes, guesses = (
            xp.zeros((len(glimpse[0]), count)),
            None,
            xp.asarray(self.guesses),
        )
        for index, (frame, spectra) in self._spectra.items():
            shifts = [(k, x.axis) for k, x in enumerate(guide.motions) if isinstance(x, Shift)]
            shifts = [(k, axis) for k, axis in shifts if k in frame.columns]
            speeds = np.zeros(len(guide.lattice.axes))
            speeds[[axis for _, axis in shifts]] = self.rates[[k for k, _ in shifts]]
            seen: Any = sum(
                self._transform(fields) * shift_back(guide.lattice, lag * speeds)
                for fields, lag in zip(glimpse, lags, strict=True)
            )
            best, offsets = _match(guide.lattice, seen / len(lags), spectra)
            found, is_its = guesses[best], np.isin(np.arange(count), frame.columns)
            sizes = found[:, count:] if sizes is None else sizes
            moved = sum(offsets[axis][:, None] * (np.arange(count) == k) for k, axis in shifts)
            positions = positions + is_its * found[:, :count] + moved
            fields = guide.mix(found[:, count:])[index]
            glimpse = [
                x - guide.push(positions + lag * self.rates)[index](fields)
                for x, lag in zip(glimpse, lags, strict=True)
            ]
        assert sizes is not None
        return positions, sizes

    def _transform(self, fields: Fields) -> AnyArray:
        return transform(self.guide.lattice, stack_slopes(self.guide.lattice, fields))

    @cached_property
    def _spectra(self) -> dict:
        """Each frame, the strongest first, with its part of every guess. A still one leads."""
        guide, count = self.guide, len(self.rates)
        pairs = zip(
            guide.push(self.guesses[:, :count]), guide.mix(self.guesses[:, count:]), strict=True
        )
        spectra = [self._transform(push(fields)) for push, fields in pairs]
        keys = [
            (bool(x.motions), -np.linalg.norm(y))
            for x, y in zip(guide.frames, spectra, strict=True)
        ]
        return {
            i: (guide.frames[i], spectra[i]) for i in sorted(range(len(keys)), key=keys.__getitem__)
        }


def track_back(
    frames: Frames,
    seen: Fields,
    times: np.ndarray,
    later: tuple[np.ndarray, Positions],
    sizes: Sizes,
    ridges: AnyArray | float,
) -> tuple[Positions, Sizes]:
    """Fit each field from where the two after it suggest. `later` are their times and positions."""
    (next_time, last_time), (following, last) = (x[:2] for x in later)
    found = []
    for time, fields in zip(times[::-1], seen[::-1], strict=True):
        rate = (last - following) / (last_time - next_time)
        position = (following + rate * (time - next_time))[None]
        for _ in range(_FROM_A_NEIGHBOUR):
            position, sizes, _ = frames.improve(fields[None], position, sizes, ridges)
        if time < next_time:
            last_time, last, next_time, following = next_time, following, time, position[0]
        found.append((position, sizes))
    positions, every = zip(*found[::-1], strict=True)
    return np.vstack(positions), np.vstack(every)


def pad_shape(lattice: Lattice) -> tuple[int, ...]:
    """So that a correlation does not wrap around an axis that is no ring."""
    return tuple(axis.count * (2 - axis.ring) for axis in lattice.axes)


def stack_slopes(lattice: Lattice, fields: Fields) -> Fields:
    """For each cell, as components. In them a front is a pulse, and a level field is nothing."""
    pairs = zip(lattice.slopes(fields), lattice.axes, strict=True)
    return namespace(fields).concatenate([slope * axis.spacing for slope, axis in pairs], axis=-1)


def transform(lattice: Lattice, slopes: Fields) -> Complex[Any, "batch *waves components"]:
    return namespace(slopes).fft.rfftn(slopes, pad_shape(lattice), tuple(range(1, slopes.ndim - 1)))


def shift_back(lattice: Lattice, distances: np.ndarray) -> np.ndarray:
    """The factor that undoes a shift in such a spectrum."""
    kinds = [*[np.fft.fftfreq] * (len(distances) - 1), np.fft.rfftfreq]
    parts = zip(kinds, pad_shape(lattice), lattice.axes, distances, strict=True)
    turns = np.ix_(*(kind(count, axis.spacing) * far for kind, count, axis, far in parts))
    return np.exp(2j * np.pi * sum(turns))[..., None]


def _match(
    lattice: Lattice, seen: AnyArray, guesses: np.ndarray
) -> tuple[AnyArray, list[AnyArray]]:
    """For each spectrum that is seen, the guess most like it, and its shift on each axis."""
    xp, shape = namespace(seen), pad_shape(lattice)
    axes = tuple(range(-len(shape), 0))
    energies = np.fft.irfftn((abs(guesses) ** 2).sum(axis=-1), shape, axes).reshape(
        len(guesses), -1
    )
    products = xp.fft.irfftn(xp.einsum("b...c,g...c->bg...", seen, guesses.conj()), shape, axes)
    gains = 2 * products.reshape(len(seen), len(guesses), -1) - energies[:, :1]
    best, *cells = xp.unravel_index(gains.reshape(len(seen), -1).argmax(1), (len(guesses), *shape))
    parts = zip(cells, shape, lattice.axes, strict=True)
    return best, [((cell + n // 2) % n - n // 2) * axis.spacing for cell, n, axis in parts]
