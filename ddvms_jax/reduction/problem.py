"""The small problem that every way in leads to."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from ddvms_jax.data import checks
from ddvms_jax.data.snapshots import Snapshots, window
from ddvms_jax.dynamics.model import Model, galerkin_model
from ddvms_jax.dynamics.operators import Operators, monomials
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis, default_spare

Table = Float[np.ndarray, "times r"]


@dataclass(frozen=True, eq=False)
class Run:
    """One trajectory. `rates` is the true da/dt, apart from the inputs' share."""

    times: Float[np.ndarray, " times"]
    coefficients: Table
    rates: Table
    parameters: Float[np.ndarray, " parameters"] | None = None
    inputs: Float[np.ndarray, "times inputs"] | None = None

    def __len__(self) -> int:
        return len(self.times)

    def rows(self, rows: slice) -> "Run":
        inputs = None if self.inputs is None else self.inputs[rows]
        parts = (self.times[rows], self.coefficients[rows], self.rates[rows])
        return Run(*parts, self.parameters, inputs)

    def head(self, fraction: float) -> "Run":
        """The first part of the snapshots. At least one is left over, unless `fraction` is 1."""
        last = min(max(round(fraction * (len(self) - 1)), 1), len(self) - 2)
        return self if fraction == 1 else self.rows(slice(last + 1))

    def tail(self, fraction: float) -> "Run":
        """From the last snapshot of `head(fraction)` on."""
        return self.rows(slice(len(self.head(fraction)) - 1, None))


@dataclass(frozen=True, eq=False)
class ReducedProblem:
    """Times, coefficients, Galerkin operators and closure targets. No size here depends on N.

    `learned` is true when there were no equations, so that the closure is the whole model.
    `wider` is the same problem with some spare modes. With no `basis`, states are coefficients.
    """

    runs: tuple[Run, ...]
    galerkin: Model
    basis: Basis | None = None
    learned: bool = False
    wider: "ReducedProblem | None" = None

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
        data = Snapshots(coefficients, times)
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
        return cls((run,), galerkin_model(full.leading(kept))).truncate(r)

    @property
    def r(self) -> int:
        return self.galerkin.r

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        """Of all runs, one after another, like `coefficients` and `targets`."""
        return np.concatenate([run.times for run in self.runs])

    @property
    def coefficients(self) -> Table:
        return np.vstack([run.coefficients for run in self.runs])

    @property
    def targets(self) -> Table:
        """What the closure should add to the Galerkin right-hand side."""
        return np.vstack([run.rates - rates_of(self.galerkin, run) for run in self.runs])

    def truncate(self, r: int) -> Self:
        """The problem in the first r modes. Exact for targets from the whole residual."""
        if checks.whole_number(r, "r") > self.r:
            raise InputError(f"r = {r}, but the problem has {self.r} modes. Lower r.")
        source = self.wider or self
        most = min(source.r, r + default_spare(r))
        return replace(self._leading(r), wider=source._leading(most) if most > r else None)

    def _leading(self, r: int) -> Self:
        runs = tuple(
            replace(run, coefficients=run.coefficients[:, :r], rates=run.rates[:, :r])
            for run in self.runs
        )
        basis = self.basis and replace(self.basis.truncate(r), wider=None)
        return replace(self, runs=runs, galerkin=self.galerkin.leading(r), basis=basis, wider=None)

    def between(self, start: float = -np.inf, stop: float = np.inf) -> Self:
        """The same basis and operators, with the data from `start` to `stop` only."""
        runs = tuple(run.rows(window(run.times, start, stop)) for run in self.runs)
        if min(map(len, runs)) < 2:
            raise InputError(f"Too few snapshots from t = {start:g} to {stop:g}. Widen the window.")
        return replace(self, runs=runs, wider=self.wider and self.wider.between(start, stop))

    def __repr__(self) -> str:
        return f"ReducedProblem(r={self.r}, {len(self.times)} snapshots in {len(self.runs)} run(s))"


@dataclass(frozen=True)
class Knowledge:
    """What a closure may learn from: the leading `fraction` of each run.

    With `own_basis`, the modes too come from that part alone, as they would in a real forecast.
    """

    fraction: float = 1.0
    own_basis: bool = False

    def view(self, problem: ReducedProblem) -> ReducedProblem:
        """All of the problem's data, in the basis that goes with this knowledge."""
        if not self.own_basis or (wider := problem.wider) is None:
            return problem
        early = np.vstack([run.head(self.fraction).coefficients for run in wider.runs])
        modes = np.linalg.svd(early, full_matrices=len(early) < wider.r)[2][: problem.r].T
        runs = tuple(
            replace(run, coefficients=run.coefficients @ modes, rates=run.rates @ modes)
            for run in wider.runs
        )
        return ReducedProblem(runs, wider.galerkin.rotated(modes), learned=problem.learned)

    def known(self, problem: ReducedProblem) -> ReducedProblem:
        view = self.view(problem)
        return replace(view, runs=tuple(run.head(self.fraction) for run in view.runs), wider=None)


EVERYTHING = Knowledge()


def rates_of(model: Model, run: Run) -> Table:
    """The model's polynomial terms along a run."""
    weights = np.asarray(model.operators(run.parameters).weights())
    parts = np.array_split(run.coefficients, len(run) // 4096 + 1)
    return np.vstack([monomials(part) @ weights.T for part in parts])


def _operator(name: str, value: Any, d: int, order: int) -> np.ndarray:
    shape = (d,) * order
    array = np.broadcast_to(0.0, shape) if value is None else checks.finite_array(value, name)
    if array.shape != shape:
        raise InputError(
            f"`{name}` has shape {array.shape}, but the coefficients have {d} modes. "
            f"Give it the shape {shape}."
        )
    return array
