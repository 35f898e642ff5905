"""How fast the data and its equations move, which sets the length of a step."""

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import Matrix
from ddvms_jax.reduction.problem import ReducedProblem

# A mode that shrinks by more than this in one step is taken to shrink by this much.
_FASTEST_DECAY = 0.2
#: A faster decay between snapshots than this is followed as well by one of this rate.
_MOST_DECAY = 20.0
#: Singular values below this fraction of the largest were lost when the POD squared the data.
ROUND_OFF = 1e-7
_TINY = 1e-300


def spacing(problem: ReducedProblem) -> float:
    """The usual time between snapshots."""
    intervals = np.sort(np.concatenate([np.diff(run.times) for run in problem.runs]))
    return float(intervals[len(intervals) // 2])


def pace(problem: ReducedProblem) -> float:
    """The data's typical angular frequency. Unlike its rates, this is not inflated by noise."""
    return problem.once("pace", lambda: _pace(problem))


def _pace(problem: ReducedProblem) -> float:
    a = problem.coefficients
    size = max(float(np.linalg.norm(a - a.mean(axis=0))), _TINY)
    linear, constant = linear_rates(problem)
    rates = a @ linear.T + constant
    if problem.noise.any():
        values, vectors = np.linalg.eig(linear)
        rates = (
            rates @ ((vectors * _is_lasting(values, problem)) @ np.linalg.pinv(vectors)).T
        ).real
    turning = np.linalg.norm(rates) / size
    if not problem.noise.any():
        turning = max(turning, np.linalg.norm(np.vstack([r.rates for r in problem.runs])) / size)
    return float(max(turning, _TINY))


def stiffness(problem: ReducedProblem) -> float:
    """The largest eigenvalue of the Jacobian along the data, or else of the linear model."""
    return problem.once("stiffness", lambda: _stiffness(problem))


def _stiffness(problem: ReducedProblem) -> float:
    if problem.learned:
        values = np.linalg.eigvals(linear_rates(problem)[0])
        # An oscillation must be followed, but a decay only survived.
        fastest = np.abs(values.real / 2 + 2j * values.imag * _is_lasting(values, problem)).max()
        return float(max(fastest, _driven_decay(problem), _TINY))
    samples = [run.rows(np.linspace(0, len(run) - 1, 16).astype(int)) for run in problem.runs]
    jacobians = [problem.galerkin.jacobians(run.coefficients, run.drive) for run in samples]
    return float(max(np.abs(np.linalg.eigvals(np.array(jacobians))).max(), _TINY))


def _is_lasting(eigenvalues: np.ndarray, problem: ReducedProblem) -> np.ndarray:
    """What halves from one snapshot to the next, as noise does, is no motion to follow."""
    return eigenvalues.real * spacing(problem) > -np.log(2)


def _driven_decay(problem: ReducedProblem) -> float:
    """Inputs keep quick modes alive, so that clean rates show decays within one snapshot."""
    if not problem.needs.inputs or problem.noise.any():
        return 0.0
    known = np.column_stack(
        [problem.coefficients, np.asarray(problem.drive.inputs), np.ones(len(problem.times))]
    )
    sizes = np.maximum(np.linalg.norm(known, axis=0), _TINY)
    slopes = np.linalg.lstsq(known / sizes, problem.targets, 1e-10)[0] / sizes[:, None]
    return float(
        min(np.abs(np.linalg.eigvals(slopes[: problem.r])).max(), _MOST_DECAY / spacing(problem))
    )


def linear_rates(
    problem: ReducedProblem, affine: bool = True
) -> tuple[Matrix, Float[np.ndarray, " r"]]:
    """(A, c) of da/dt = A a + c, from the logarithm of the map from each snapshot to the next.

    For a linear system that is exact at any sampling below the Nyquist frequency. Unless
    the map is `affine`, c is zero.
    """
    return problem.once(("linear rates", affine), lambda: _logarithm(problem, affine))


def _logarithm(problem: ReducedProblem, affine: bool) -> tuple[Matrix, Float[np.ndarray, " r"]]:
    times, tables = zip(*((run.times, run.coefficients) for run in problem.runs), strict=True)
    intervals = np.concatenate([np.diff(t) for t in times])
    usual = spacing(problem)
    before, after = (np.vstack([a[rows] for a in tables]) for rows in (np.s_[:-1], np.s_[1:]))
    alike = np.abs(intervals - usual) <= 0.25 * usual
    before, change = before[alike], ((after - before) * usual / intervals[:, None])[alike]
    centre, drift, r = affine * before.mean(axis=0), affine * change.mean(axis=0), problem.r
    rcond = ROUND_OFF * np.linalg.norm(before) / max(np.linalg.norm(before - centre), _TINY)
    values, vectors = np.linalg.eig(np.linalg.lstsq(before - centre, change, rcond)[0].T)
    if np.linalg.cond(vectors) > 1e10:
        return np.zeros((r, r)), drift / usual
    factors = (1 + values).astype(complex)
    logarithms = np.log(np.maximum(np.abs(factors), _FASTEST_DECAY)) + 1j * np.angle(factors)
    # No real rate turns a single mode by half a circle.
    logarithms = np.where(factors.imag == 0, logarithms.real, logarithms)
    growth = np.expm1(logarithms)
    gains = np.divide(logarithms, growth, out=np.ones_like(growth), where=growth != 0)
    inverse = np.linalg.inv(vectors) / usual
    linear = ((vectors * logarithms) @ inverse).real
    return linear, ((vectors * gains) @ inverse).real @ drift - linear @ centre
