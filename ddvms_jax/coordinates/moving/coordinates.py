"""Coefficients that are the positions of some frames, and then the sizes of modes within them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import AnyArray, cast, is_traced, joined, on_host
from ddvms_jax.coordinates.interface import Coordinates, Encoded, Flat
from ddvms_jax.coordinates.moving.finder import Finder
from ddvms_jax.coordinates.moving.frames import Frames, Positions, Sizes
from ddvms_jax.coordinates.moving.sites import Sites
from ddvms_jax.coordinates.moving.trail import Trail
from ddvms_jax.data.rows import spans
from ddvms_jax.errors import InputError

#: Gaps are filled from the frames, and those found again, so many times.
_REFILLS = 3
#: Errors will not fall just where the features are, so at least this share is spread evenly.
_EVEN = 0.3
#: The numbers that a stencil and the copies of a field take, for each of its values.
_ROOM = 64
#: In cells, for a derivative.
_NUDGE = 1e-2


@final
class Moving(Coordinates, tag="Moving"):
    """A position is its coefficient over one of the `scales`. Those make all count alike.

    The `tangent` basis is these coordinates near zero, where the frames are at the end of the data.
    """

    tangent: Any
    frames: Frames
    scales: Float[AnyArray, " motions"]
    sites: Sites = eqx.field(static=True)
    finder: Finder = eqx.field(static=True)
    trail: Trail = eqx.field(static=True)

    @property
    def basis(self) -> Any:
        return self.tangent

    def truncate(self, r: int) -> "Moving":
        frames = self.frames.truncate(r - len(self.scales))
        return replace(self, tangent=self.tangent.resolved(r), frames=frames)

    def linearise(self, a: Float[np.ndarray, " r"]) -> Any:
        """The basis that these coordinates are near `a`."""
        steps = np.append(_NUDGE * self.frames.units * self.scales, np.ones(self.frames.rank))
        ahead, behind = (self.resolve(a + x * np.diag(steps)) for x in (1, -1))
        modes = (ahead - behind).T / (2 * steps)
        duals, mean = modes @ np.linalg.pinv(modes.T @ modes), self.resolve(a)
        return replace(self.tangent, wide_modes=modes, wide_duals=duals, mean=mean, r=len(a))

    def positions(self, a: Encoded) -> Positions:
        """How far each frame has moved from where the data ends, in the units of the mesh."""
        return a[..., : len(self.scales)] / self.scales

    def encode(self, u: Flat) -> Encoded:
        states = self.tangent.zero_missing(u).reshape(-1, u.shape[-1])
        if is_traced(states):
            found = self.finder.locate(cast(states, float))
        else:
            states = self.fill_gaps(np.asarray(states)) if np.isnan(states).any() else states
            found = _join([self.finder.locate(states[x]) for x in self._blocks(len(states))])
        return self._as_coefficients(*found).reshape(*u.shape[:-1], -1)

    def encode_run(self, read: Callable[[slice], Flat], times: np.ndarray) -> Encoded:
        blocks = self._blocks(len(times))
        return self._as_coefficients(*self.finder.track(read, times, blocks))

    def fill_gaps(self, flat: Float[np.ndarray, "*batch unknowns"]) -> Flat:
        states, fixed = np.array(flat.reshape(-1, flat.shape[-1])), jax.lax.stop_gradient(self)
        for state in states:
            gaps = np.isnan(state)
            if gaps.any() and not gaps.all():
                state[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), state[~gaps])
                for _ in range(0 if is_traced(fixed) else _REFILLS):
                    state[gaps] = on_host(self.decode(self.encode(state)))[gaps]
        return self.tangent.zero_missing(states.reshape(flat.shape))

    def decode(self, a: Encoded) -> Flat:
        frames, rows = on_host(self.frames), a.reshape(-1, a.shape[-1])
        count = len(self.scales)

        def show(some: Encoded) -> Flat:
            fields = frames.show(self.positions(some), some[:, count:], self.sites.points)
            return cast(self.sites.to_states(fields), a.dtype)

        if is_traced(a, frames):
            return show(rows).reshape(*a.shape[:-1], -1)
        states = np.empty((len(rows), len(self.sites.order)), a.dtype)
        for block in self._blocks(len(rows)):
            states[block] = show(np.asarray(rows[block]))
        return states.reshape(*a.shape[:-1], -1)

    def resolve(self, a: Encoded) -> Flat:
        return self.tangent.zero_missing(self.decode(a))

    def at_unknowns(self, rows: Int[np.ndarray, " rows"]) -> "Moving":
        sites = self.sites.at_unknowns(rows)
        return replace(self, tangent=self.tangent.at_unknowns(rows), sites=sites)

    def place_errors(self, pattern: Any, a: Encoded, sizes: np.ndarray, noise: np.ndarray) -> Any:
        """Where the state would change, were a position or a mode off by so much."""
        count, states = len(self.scales), np.asarray(self.resolve(a))
        # A position is in doubt by at least a cell, or the band would be thinner than the feature.
        least = np.pad(self.frames.units * self.scales, (0, a.shape[1] - count))
        parts = np.zeros((2, *states.shape))
        for column, direction in enumerate(np.eye(a.shape[1])):
            change = np.maximum(sizes, least[column])[:, None] * direction
            squares = (self.resolve(a + change) - states) ** 2 + (
                self.resolve(a - change) - states
            ) ** 2
            parts[int(column >= count)] += squares / (squares.sum(axis=1, keepdims=True) + 1e-300)
        parts /= parts.sum(axis=2, keepdims=True) + 1e-300
        present = 1.0 * (pattern > 0)
        even = np.clip(noise, _EVEN, 1 - _EVEN)[:, None]
        return even * present / present.sum() + (1 - even) * parts.mean(axis=0)

    def measure_escape(self, a: Encoded) -> Float[np.ndarray, " times"]:
        return self.trail.measure_escape(self.frames, np.asarray(self.positions(a)))

    def require_fixed(self, task: str) -> None:
        raise InputError(
            f"{task} needs modes that stand still, and this model's move with a feature. Fit it "
            'with model="quadratic", which keeps them fixed.'
        )

    def rows(self) -> list[tuple[str, str]]:
        return [("moves", line) for line in self.trail.describe(self.frames)]

    def _as_coefficients(self, positions: Positions, sizes: AnyArray) -> Encoded:
        return cast(
            joined(positions * self.scales, sizes[:, : self.frames.rank]), self.scales.dtype
        )

    def _blocks(self, count: int) -> list[slice]:
        return list(
            spans(0, count, _ROOM * max(len(self.sites.order), self.frames.shapes[0, 0].size))
        )


def _join(parts: list[tuple[Positions, Sizes]]) -> tuple[Positions, Sizes]:
    return np.vstack([x for x, _ in parts]), np.vstack([x for _, x in parts])
