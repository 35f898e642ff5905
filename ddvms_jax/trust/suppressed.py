"""The error of holding back growth, which no back-test shows: they end before it is large."""

from dataclasses import replace

import numpy as np

from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.norms import Norms, Squares
from ddvms_jax.reduction.problem import ReducedProblem, Table
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.trust import PARTS, Curves, Trust
from ddvms_jax.search.folds import tail_folds
from ddvms_jax.search.following import follows, forecast_beyond, growth_misses
from ddvms_jax.search.growth import Growth, checked_runs, find_instabilities
from ddvms_jax.search.recipe import Candidate


def add_suppressed_growth(
    trust: Trust, rom: FittedModel, problem: ReducedProblem, refused: Candidate | None
) -> Trust:
    """What the model misses of an instability, or of a far better model that was not bounded."""
    leads = trust.curves.leads
    for run in checked_runs(problem):
        for growth in find_instabilities(problem, run):
            trust = _add_instability(trust, growth, run, rom, problem)
    if refused is not None:
        advice = (
            "A far better model does not stay bounded, and its growth may be real: give a nearer "
            "horizon, or bounded=False."
        )
        trust = _raise_claim(trust, *_miss_of_refused(refused, rom, problem, leads), advice)
    return trust


def _add_instability(
    trust: Trust, growth: Growth, run: int, rom: FittedModel, problem: ReducedProblem
) -> Trust:
    """What the model misses of it, and what the data leaves open about its end."""
    # A model may know better than an exponential how growth levels off.
    if np.isfinite(growth.ceiling) and follows(growth, problem, run, rom.dynamics):
        return trust
    leads, grows = trust.curves.leads, f"A motion in the data grows at the rate {growth.rate:.2g}"
    unit = Norms.of(problem).distances(np.array([growth.shape.real, growth.shape.imag])).sum(axis=0)

    def squared(sizes: np.ndarray) -> Squares:
        return np.outer(sizes**2, unit)

    ticks, rises = growth.ticks_until(leads[-1]), growth.rise(leads)
    misses = np.interp(leads, ticks, growth_misses(growth, problem, run, rom.dynamics, ticks))
    misses = np.fmin(misses, 2 * rises)
    advice = (
        f'{grows}, and the model does not follow it well: use more modes, model="auto", or a '
        "longer run."
    )
    trust = _raise_claim(trust, squared(misses), squared(rises), advice)
    # The model overshoots a lower ceiling only by as much of the rise as it follows.
    shortfall = growth.shortfall(leads)
    overshoot = np.maximum(shortfall - misses, 0)
    advice = f"{grows}, and the data cannot show where it levels off: a longer run will."
    return _raise_claim(trust, squared(overshoot), squared(rises - shortfall), advice)


def _miss_of_refused(
    refused: Candidate, rom: FittedModel, problem: ReducedProblem, leads: np.ndarray
) -> tuple[Squares, Squares]:
    """Its forecast counts as the truth for as long as a fit to less data nearly repeats it."""
    its_problem = refused.problem
    r, latest = min(problem.r, its_problem.r), max(tail_folds(its_problem), key=lambda x: x.start)

    def forecast_of_refused(fold: Fold) -> Table:
        run = fold.view(its_problem).runs[problem.order[0]]
        path = forecast_beyond(run, refused.fit(fold), leads)
        return fold.from_view(its_problem, path)[:, :r]

    ours = forecast_beyond(problem.longest, rom.dynamics, leads)[:, :r]
    with np.errstate(all="ignore"):
        whole, early = map(forecast_of_refused, (EVERYTHING, latest))
        repeated = np.linalg.norm(early - whole, axis=1) < np.linalg.norm(ours - whole, axis=1) / 2
    misses = np.pad(np.where(repeated[:, None], ours - whole, 0), ((0, 0), (0, problem.width - r)))
    squares = np.maximum.accumulate(Norms.of(problem).distances(misses))
    return squares, squares


def _raise_claim(trust: Trust, misses: Squares, added: Squares, advice: str) -> Trust:
    """The advice is given if that at least doubles the claim."""
    curves, dynamics = trust.curves, PARTS.index("dynamics")
    parts, least = curves.parts.copy(), np.sqrt(misses / (curves.sizes**2 + added))
    parts[dynamics] = np.maximum(parts[dynamics], np.maximum.accumulate(least))
    raised = replace(curves, parts=parts)
    doubled = _last_error(raised) > 2 * _last_error(curves)
    return replace(trust, curves=raised, advice=advice if doubled else trust.advice)


def _last_error(curves: Curves) -> float:
    return float(curves.of_variation(curves.error_at(curves.leads[-1:]))[0])
