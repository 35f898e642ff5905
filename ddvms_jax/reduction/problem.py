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
from ddvms_jax.reduction.basis import Basis, identity_basis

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


@dataclass(frozen=True, eq=False)
class ReducedProblem:
    """Times, coefficients, Galerkin operators and closure targets. No size here depends on N.

    `learned` is true when there were no equations, so that the closure is the whole model.
    """

    runs: tuple[Run, ...]
    galerkin: Model
    basis: Basis
    learned: bool = False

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
        leading = np.asarray(full.quadratic[:r])
        products = np.column_stack([np.sum(a @ matrix * a, axis=1) for matrix in leading])
        rates = full.constant[:r] + a @ full.linear[:r].T + products
        run = Run(data.times, a[:, :r], np.asarray(rates))
        return cls((run,), galerkin_model(full.leading(r)), identity_basis(r))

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
        basis = self.basis.truncate(r)
        runs = tuple(
            replace(run, coefficients=run.coefficients[:, :r], rates=run.rates[:, :r])
            for run in self.runs
        )
        return replace(self, runs=runs, galerkin=self.galerkin.leading(r), basis=basis)

    def between(self, start: float = -np.inf, stop: float = np.inf) -> Self:
        """The same basis and operators, with the data from `start` to `stop` only."""
        runs = tuple(run.rows(window(run.times, start, stop)) for run in self.runs)
        if min(map(len, runs)) < 2:
            raise InputError(f"Too few snapshots from t = {start:g} to {stop:g}. Widen the window.")
        return replace(self, runs=runs)

    def __repr__(self) -> str:
        return f"ReducedProblem(r={self.r}, {len(self.times)} snapshots in {len(self.runs)} run(s))"


def head(problem: ReducedProblem, fraction: float) -> ReducedProblem:
    return replace(problem, runs=tuple(run.head(fraction) for run in problem.runs))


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
