"""The small problem that every way in leads to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ddvms_jax.arrays import is_traced, namespace
from ddvms_jax.data import checks
from ddvms_jax.data.dates import Epoch
from ddvms_jax.data.gaps import FillDoubt
from ddvms_jax.data.rows import window
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.model import Model, galerkin_model, sum_of_rates
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.term import Drive, Needs, Term
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis, default_spare, identity_basis
from ddvms_jax.reduction.noise import drives_the_state, noise_variances, unpredicted
from ddvms_jax.reduction.outputs import OutputBasis
from ddvms_jax.reduction.probes import Probes
from ddvms_jax.reduction.travel import Travel
from ddvms_jax.snapshots import Snapshots

Table = Float[np.ndarray, "times r"]

#: Noise below this fraction of the data's spread is less than the error of any closure.
NEGLIGIBLE_NOISE = 1e-3
#: Samples that differ by this fraction of the spread may not resolve the higher modes.
_COARSE = 0.2
#: A change of this fraction of the data's spread is no blow-up.
_SLIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Run:
    """One trajectory. `rates` is the true da/dt. `beyond` is what no mode holds, at the probes.

    A run that `pauses` is a burst of a longer record, which the next run continues. One in moving
    frames also has their `positions`, and itself in `fixed` modes.
    """

    times: Float[np.ndarray, " times"]
    coefficients: Table
    rates: Float[np.ndarray, "times modelled"]
    parameters: Float[np.ndarray, " parameters"] | None = None
    inputs: Float[np.ndarray, "times inputs"] | None = None
    beyond: Float[np.ndarray, "times probes"] | None = None
    outputs: Float[np.ndarray, "times coefficients"] | None = None
    outputs_beyond: Float[np.ndarray, "times outputs"] | None = None
    epoch: Epoch | None = None
    pauses: bool = False
    positions: Float[np.ndarray, "times positions"] | None = None
    fixed: "Run | None" = None

    def __len__(self) -> int:
        return len(self.times)

    @property
    def drive(self) -> Drive:
        """At each snapshot."""
        if self.parameters is None:
            return Drive(self.inputs)
        return Drive(self.inputs, np.tile(self.parameters, (len(self), 1)))

    @property
    def history(self) -> History:
        return History(self.times, self.coefficients, self.inputs, self.parameters)

    def rows(self, rows: slice | np.ndarray) -> "Run":
        series = {name: getattr(self, name) for name in _SERIES}
        cut = {k: v[rows] for k, v in series.items() if v is not None}
        return replace(self, **cut, fixed=None if self.fixed is None else self.fixed.rows(rows))

    def placed(self) -> "Run":
        """With any positions as its first coefficients, in place of their rates."""
        if self.positions is None:
            return self
        rest = self.coefficients[:, self.positions.shape[1] :]
        return replace(self, coefficients=np.hstack([self.positions, rest]))

    def head(self, fraction: float) -> "Run":
        """The first part of the snapshots. At least one is left over, unless `fraction` is 1."""
        last = min(max(round(fraction * (len(self) - 1)), 1), len(self) - 2)
        return self if fraction == 1 else self.rows(slice(last + 1))

    def tail(self, fraction: float) -> "Run":
        """From the last snapshot of `head(fraction)` on."""
        return self.rows(slice(len(self.head(fraction)) - 1, None))


_SERIES = (
    "times",
    "coefficients",
    "rates",
    "inputs",
    "beyond",
    "outputs",
    "outputs_beyond",
    "positions",
)


@dataclass(frozen=True, eq=False)
class ReducedProblem:
    """Times, coefficients, Galerkin operators and closure targets. No size here depends on N.

    The data is held in more modes than the first `r`, which are resolved. `wide_model` and the
    rates cover some of the spare ones too, so that a fold can have modes of its own.
    `learned` is true when there were no equations, so that the closure is the whole model. With no
    `wide_basis`, states are coefficients. A part of a larger problem has that one's `known_noise`.
    """

    wide_runs: tuple[Run, ...]
    wide_model: Model
    r: int
    wide_basis: Basis | None = None
    learned: bool = False
    probes: Probes | None = None
    notes: tuple[str, ...] = ()
    outputs: tuple[OutputBasis, ...] = ()
    known_noise: Float[np.ndarray, " r"] | None = None
    input_names: tuple[str, ...] = ()
    parameter_names: tuple[str, ...] = ()
    #: What is wrong with some of the runs, which no back-test would name.
    faults: tuple[str, ...] = ()
    #: Of the values that were filled, in the state and in each output.
    doubt: FillDoubt | None = None
    output_doubts: tuple[FillDoubt | None, ...] = ()
    #: If the modes move with the data's features.
    travel: Travel | None = None
    _made: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def from_operators(
        cls,
        times: Float[ArrayLike, " times"],
        coefficients: Float[ArrayLike, "times d"],
        *,
        r: int,
        constant: Float[ArrayLike, " d"] | None = None,
        linear: Float[ArrayLike, "d d"] | None = None,
        quadratic: Float[ArrayLike, "d d d"] | None = None,
    ) -> Self:
        """From another code's model with d > r orthonormal modes:

        da_i/dt = constant_i + linear_ij a_j + quadratic_ijk a_j a_k.
        """
        data = Snapshots(checks.finite_array(coefficients, "the coefficients"), times)
        a = np.asarray(data.states)
        d = a.shape[1]
        if checks.whole_number(r, "r") >= d:
            raise InputError(
                f"r = {r} leaves none of the {d} modes to learn a closure from. Use r < {d}."
            )
        pieces = {"constant": constant, "linear": linear, "quadratic": quadratic}
        full = Operators(*(_operator(*item, d, n) for n, item in enumerate(pieces.items(), 1)))
        kept = min(d, r + default_spare(r))
        leading = np.asarray(full.quadratic[:kept])
        products = np.column_stack([np.sum(a @ matrix * a, axis=1) for matrix in leading])
        rates = full.constant[:kept] + a @ full.linear[:kept].T + products
        run = Run(data.times, a[:, :kept], np.asarray(rates))
        return cls((run,), galerkin_model(full.leading(kept)), r)

    @cached_property
    def runs(self) -> tuple[Run, ...]:
        """In the resolved modes."""
        return tuple(
            replace(run, coefficients=run.coefficients[:, : self.r], rates=run.rates[:, : self.r])
            for run in self.wide_runs
        )

    @cached_property
    def galerkin(self) -> Model:
        """What the equations say of the resolved modes."""
        return self.wide_model.leading(self.r)

    @property
    def basis(self) -> Basis:
        return identity_basis(self.r) if self.wide_basis is None else self.wide_basis.resolved()

    @property
    def width(self) -> int:
        return self.wide_runs[0].coefficients.shape[1]

    @property
    def has_further_modes(self) -> bool:
        """Whether the full state has a place for the coefficients beyond the first r."""
        is_linear = self.wide_basis is not None and self.travel is None
        return is_linear and min(self.wide_basis.width, self.width) > self.r  # type: ignore[union-attr]

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        """Of all runs, one after another, like `coefficients` and `targets`."""
        return np.concatenate([run.times for run in self.runs])

    @property
    def coefficients(self) -> Table:
        return np.vstack([run.coefficients for run in self.runs])

    @property
    def drive(self) -> Drive:
        return drive_of(self.wide_runs)

    @property
    def needs(self) -> Needs:
        return Needs(*(0 if rows is None else rows.shape[1] for rows in self.runs[0].drive))

    @cached_property
    def order(self) -> list[int]:
        """The runs from long to short, then by what they hold. The caller's order has no say."""

        def key(index: int) -> tuple[Any, ...]:
            run = self.wide_runs[index]
            drive = (() if x is None else x.sum(axis=0).tolist() for x in run.drive)
            # In single precision, since the caller's order does change the round-off.
            return -len(run), *drive, np.float32(np.sum(run.coefficients[:-1] ** 2))

        return sorted(range(len(self.wide_runs)), key=key)

    @property
    def longest(self) -> Run:
        """Of the runs, in the resolved modes."""
        return self.runs[self.order[0]]

    @cached_property
    def settings(self) -> dict[tuple[float, ...], tuple[int, ...]]:
        """The runs at each value of the parameters, from the most central value outwards."""
        values = np.array(
            [np.ravel([] if x.parameters is None else x.parameters) for x in self.wide_runs]
        )
        points = np.unique(values, axis=0) if values.size else values[:1]
        distances = np.sum(
            (
                (points - points.mean(axis=0))
                / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
            )
            ** 2,
            axis=1,
        )
        return {
            tuple(point): tuple(i for i in self.order if np.all(values[i] == point))
            for point in points[np.argsort(distances.round(9), stable=True)]
        }

    @cached_property
    def targets(self) -> Table:
        """What the closure should add to the Galerkin right-hand side."""
        terms = list(self.galerkin.known.values())
        missed = [run.rates - rates_of(terms, run) for run in self.runs]
        return namespace(*missed).vstack(missed)

    @cached_property
    def spread(self) -> float:
        """The root mean square of |a - mean(a)|. In moving frames, no less than the data's."""
        return max(self.coefficient_spread, self.travel.size if self.travel else 0.0)

    @property
    def runs_like_the_last(self) -> Sequence[int]:
        """The numbers of the runs that have the last run's parameters."""
        return next(x for x in self.settings.values() if len(self.runs) - 1 in x)

    @cached_property
    def coefficient_spread(self) -> float:
        return float(np.linalg.norm(self.coefficients.std(axis=0)))

    @cached_property
    def peak(self) -> float:
        """The largest |a|. In moving frames, no less than the data's spread."""
        largest = float(np.linalg.norm(self.coefficients, axis=1).max())
        return max(largest, self.travel.size if self.travel else 0.0)

    @cached_property
    def extent(self) -> float:
        """What the limits on a model are multiples of: the peak, or in moving frames their own.

        Those coefficients are centred, and a steady trend leaves such a range the sooner.
        """
        largest = float(np.linalg.norm(self.coefficients, axis=1).max())
        return min(self.peak, 3 * largest + _SLIGHT * self.peak)

    def add_up(self, misses: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Those of a forecast from the first of the times, with any rates' as the positions'."""
        return self.travel.add_up(misses, np.diff(times)) if self.travel else misses

    @cached_property
    def noise(self) -> Float[np.ndarray, " r"]:
        """The standard deviation of the noise of measurement in each mode. Zero if negligible."""
        if self.known_noise is not None:
            return self.known_noise
        variances = white_variances(self.wide_runs)
        changes = np.vstack([np.diff(run.coefficients, axis=0) for run in self.runs])
        if np.linalg.norm(changes.std(axis=0)) > _COARSE * self.spread:
            # Clean but coarse samples look like noise too. Noise, though, reaches every mode, so
            # it cannot be much more than the smallest one holds.
            least = np.vstack([run.coefficients[:, -1:] for run in self.wide_runs]).var()
            variances = np.minimum(variances, 10 * least)
            before = np.vstack([run.coefficients[:-1] for run in self.wide_runs])
            after = np.vstack([run.coefficients[1:] for run in self.wide_runs])
            variances = np.minimum(variances, 2 * unpredicted(before, after))
        noise = np.sqrt(variances[: self.r])
        if np.linalg.norm(noise) <= NEGLIGIBLE_NOISE * self.spread:
            return 0 * noise
        known = [
            (x.coefficients[:-1], *(() if x.inputs is None else (x.inputs[:-1], x.inputs[1:])))
            for x in self.runs
        ]
        later = np.vstack([run.coefficients[1:] for run in self.runs])
        return noise * (
            not drives_the_state(np.vstack([np.hstack(x) for x in known]), later, noise**2)
        )

    @property
    def is_noisy(self) -> bool:
        """Moving frames gather so many points that their coefficients may hold next to no noise."""
        return bool(self.noise.any()) or self.travel is not None

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        """Keep what is derived from this problem, so that it is made once.

        Threads that ask at the same time may each make it, but all get the same object.
        """
        if key not in self._made:
            self._made.setdefault(key, make())
        return self._made[key]

    def truncate(self, r: int) -> Self:
        """The problem in the first r modes. Exact for targets from the whole residual."""
        if checks.whole_number(r, "r") > self.r:
            raise InputError(f"r = {r}, but the problem has {self.r} modes. Lower r.")
        modelled = min(self.wide_model.r, r + default_spare(r))
        return replace(
            self,
            wide_runs=tuple(replace(run, rates=run.rates[:, :modelled]) for run in self.wide_runs),
            wide_model=self.wide_model.leading(modelled),
            r=r,
            wide_basis=self.wide_basis and self.wide_basis.truncate(r),
        )

    def between(self, start: float = -np.inf, stop: float = np.inf) -> Self:
        """The same basis and operators, with the data from `start` to `stop` only."""
        runs = tuple(run.rows(window(run.times, start, stop)) for run in self.wide_runs)
        if min(map(len, runs)) < 2:
            raise InputError(f"Too few snapshots from t = {start:g} to {stop:g}. Widen the window.")
        return replace(self, wide_runs=runs)

    def __repr__(self) -> str:
        return f"ReducedProblem(r={self.r}, {len(self.times)} snapshots in {len(self.runs)} run(s))"


def white_variances(runs: Sequence[Run]) -> Float[np.ndarray, " modes"]:
    """Of what looks like noise in these runs."""
    each = [noise_variances(run.times, run.coefficients) for run in runs]
    return np.average(each, axis=0, weights=list(map(len, runs)))


def drive_of(runs: Sequence[Run]) -> Drive:
    """Of these runs, one after another."""
    parts = zip(*(run.drive for run in runs), strict=True)
    return Drive(*(None if rows[0] is None else np.vstack(rows) for rows in parts))


def rates_of(terms: list[Term], run: Run) -> Table:
    """These terms along a run."""
    parts = [run.rows(slice(first, first + 1024)) for first in range(0, len(run), 1024)]
    rates = [sum_of_rates(terms, part.coefficients, part.drive) for part in parts]
    return (jnp if is_traced(rates) else np).vstack(rates)


def _operator(name: str, value: Any, d: int, order: int) -> np.ndarray:
    shape = (d,) * order
    array = np.broadcast_to(0.0, shape) if value is None else checks.finite_array(value, name)
    if array.shape != shape:
        raise InputError(
            f"`{name}` has shape {array.shape}, but the coefficients have {d} modes. "
            f"Give it the shape {shape}."
        )
    return array
