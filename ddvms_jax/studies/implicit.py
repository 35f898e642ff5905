"""Steady runs as the solutions of A a = b, with both affine in the parameters.

A parameter brings a positive semidefinite matrix, as a conductivity or a stiffness does, or a load.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize

from ddvms_jax.arrays import with_one
from ddvms_jax.data.rows import spread_rows
from ddvms_jax.responses.solved import Implicit
from ddvms_jax.studies.contest import Candidate, guess_with, pick_cases
from ddvms_jax.studies.runs import Runs, Seen, Tabulated

Rows = Float[np.ndarray, "runs _"]

#: The most modes, and the most runs that are fitted. Fewer runs for each parameter fix no matrix.
_MODES, _MOST_RUNS, _RUNS_PER_PARAMETER = 16, 150, 3
#: Of L-BFGS: in a fit, and in the first look that shows whether one is worth its time.
_ITERATIONS, _FIRST_LOOK = 1500, 200
#: A whole fit may leave several times less than the first look.
_PROMISING = 4.0
#: Holds the matrices near a multiple of the identity, where the runs leave them free.
_RIDGE = 1e-8


@dataclass(frozen=True, eq=False)
class ImplicitFits:
    """Fits to runs at the `points`. Their `states` are coefficients in orthonormal modes.

    A parameter enters the matrix if it `stiffens`, and otherwise the load.
    """

    points: Rows
    states: Rows
    stiffens: Bool[np.ndarray, " parameters"]
    fits: dict[bytes, Implicit] = field(default_factory=dict)

    @classmethod
    def find(cls, runs: Runs, fixed: Tabulated) -> Self | None:
        """None unless a short fit, without a fifth of the runs, comes near interpolation."""
        points, states, process = runs.points, _add_mean(fixed)[0], fixed.response.process
        varies = np.ptp(points, axis=0) > 0
        positive = varies & (points > 0).all(axis=0)
        if len(runs.cases) < _RUNS_PER_PARAMETER * (varies.sum() + 1) or not positive.any():
            return None
        held = np.isin(np.arange(len(points)), np.lexsort(points.T)[2::5])

        def measure_error(fits: Self) -> float:
            implicit = fits._fit(~held, _FIRST_LOOK)
            guesses = np.array([implicit.solve(x) for x in points[held]]) @ implicit.modes
            return float(np.linalg.norm(guesses - states[held]))

        # A stiffer system gives way less, so a parameter that enlarges the state is likely a load.
        factors = with_one(process.scale(points))
        grows = (
            np.linalg.lstsq(factors, np.log(np.linalg.norm(states, axis=1) + 1e-300))[0][:-1] > 0.1
        )
        splits = np.unique([positive, positive & ~grows], axis=0)
        errors = {x: measure_error(x) for x in (cls(points, states, k) for k in splits if k.any())}
        bar = np.linalg.norm(process.seeing(~held).weigh(points[held]) @ states - states[held])
        best = min(errors, key=errors.__getitem__)
        return best if errors[best] < _PROMISING * bar else None

    def propose(self, runs: Runs, fixed: Tabulated) -> Candidate:
        """What is linear in the state, such as the state itself."""
        values, shapes = _add_mean(fixed)

        def fit(seen: Seen) -> Implicit:
            if (key := seen.tobytes()) not in self.fits:
                self.fits[key] = self._fit(seen, _ITERATIONS)
            implicit = self.fits[key]
            a = self.states[seen] @ np.linalg.pinv(implicit.modes)
            return replace(implicit, modes=np.linalg.lstsq(a, values[seen])[0] @ shapes)

        process = fixed.response.process
        return Candidate(
            "implicit", fit(process.seen), guess_with(runs, fit), process, pick_cases(runs)
        )

    def _fit(self, seen: Seen, iterations: int) -> Implicit:
        """Its solutions are coefficients of the shapes."""
        rows = np.flatnonzero(seen)[np.lexsort(self.points[seen].T)]
        rows = rows[spread_rows(len(rows), _MOST_RUNS)]
        return _fit_implicit(self.points[rows], self.states[rows], self.stiffens, iterations)


def _add_mean(fixed: Tabulated) -> tuple[Rows, Float[np.ndarray, "width unknowns"]]:
    """A load scales the whole state, so its mean becomes one more mode."""
    table, modes, mean = (
        np.asarray(getattr(fixed.response, x)) for x in ("table", "modes", "mean")
    )
    along = np.linalg.solve(modes @ modes.T + 1e-300 * np.eye(len(modes)), modes @ mean)
    rest = mean - along @ modes
    size = np.linalg.norm(rest) / (np.linalg.norm(modes[0]) or 1) or 1
    states = np.column_stack([table[:, 0] + along, np.full(len(table), size)])
    return states, np.vstack([modes, rest / size])


def _fit_implicit(points: Rows, states: Rows, in_matrix: np.ndarray, iterations: int) -> Implicit:
    """By the error of the solutions. That of the equation would favour small matrices."""
    stiffens, free = np.append(in_matrix, True), np.append(~in_matrix, True)
    sizes = np.where(
        in_matrix, np.exp(np.log(abs(points) + 1e-300).mean(0)), abs(points).max(0) + 1e-300
    )
    factors, norms = with_one(points / sizes), np.linalg.norm(states, axis=1, keepdims=True)
    # Between the absolute and the relative error, so that small solutions have some say.
    unit = np.median(norms) or 1.0
    weights = (norms / unit).clip(1e-3) ** -0.5
    _, values, modes = np.linalg.svd(weights * states, full_matrices=False)
    modes = modes[values > 1e-6 * values[0]][:_MODES]
    a, r, stiff = states @ modes.T / unit, len(modes), factors[:, stiffens]
    usual = np.tile(np.eye(r), (stiff.shape[1], 1, 1)) / np.sqrt(stiff.shape[1])
    usual[-1] /= 3
    loading = factors[:, free]
    loads = np.linalg.lstsq(loading, (stiff @ usual[:, 0, 0] ** 2)[:, None] * a)[0]

    def unpack(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[: usual.size].reshape(usual.shape), x[usual.size :].reshape(loads.shape)

    def measure(x: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient, from the adjoint solutions."""
        roots, b = unpack(x)
        inverses = np.linalg.inv(np.tensordot(stiff, roots @ roots.mT, 1))
        solutions = (inverses @ (loading @ b)[..., None])[..., 0]
        misses, strayed = weights * (solutions - a), np.append(roots - usual, b - loads)
        adjoints = (inverses @ (weights * misses)[..., None])[..., 0] * 2 / len(a)
        by_matrix = -(stiff.T[:, None] * adjoints.T) @ solutions
        slopes = np.append((by_matrix + by_matrix.mT) @ roots, loading.T @ adjoints)
        value = np.sum(misses**2) / len(a) + _RIDGE * strayed @ strayed + 1e-300
        return np.log(value), (slopes + 2 * _RIDGE * strayed) / value

    options = {"maxiter": iterations, "maxcor": 20}
    found = minimize(measure, np.append(usual, loads), jac=True, method="L-BFGS-B", options=options)
    roots, b = unpack(found.x)
    matrices, loads = np.zeros((len(stiffens), r, r)), np.zeros((len(free), r))
    matrices[stiffens], loads[free] = roots @ roots.mT, unit * b
    return Implicit(matrices, loads, sizes, modes)
