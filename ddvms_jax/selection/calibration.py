"""Calibrate a model to the data's long-time means and variances, with no gradient through chaos.

Each round runs an ensemble with random changes of the model, regresses its statistics on those
changes, and takes a damped Gauss-Newton step. That is a form of ensemble Kalman inversion.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.model import Model
from ddvms_jax.front import ROM
from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.selection import rule
from ddvms_jax.selection.boundedness import costs, passes_again
from ddvms_jax.selection.options import Options
from ddvms_jax.selection.scores import Average, Score, ShortForecasts
from ddvms_jax.selection.select import endings, unchanged
from ddvms_jax.selection.statistics import Changes, Ensemble, Misses
from ddvms_jax.selection.tape import trial_stage

#: Rounds end at this squared miss, near the 1 of a second run of the flow itself.
_ROUNDS, _ENOUGH = 10, 1.3
#: Variances count for less than means, since rare bursts make a model's far less certain.
_VARIANCES = 0.3
#: The response is regressed on this many rounds. Earlier ones were too far away.
_REMEMBERED = 3
#: A step goes at most this many times as far as the random changes that it was learned from.
_REACH = 1.5
#: Random changes shrink until no direction moves the misses by more than this.
_RESPONSE = 0.5
#: A round that is this much worse than the best has stepped too far. Less may be luck.
_WORSE = 1.5


class _Round(NamedTuple):
    """`misfit` is the median squared miss at `centre`, and `bias` the typical miss there."""

    misfit: float
    centre: Changes
    bias: Misses
    changes: Changes
    misses: Misses


def calibrated_by_rule(rom: ROM, problem: ReducedProblem, options: dict[str, Any]) -> ROM:
    """A caller's own families are left as they are, since a correction may break their form."""
    chosen = Options.of(**options)
    own = chosen.families is not None or chosen.closure == "none"
    if own or not (rom.selection.acceptable and rule.calibrates(problem, rom.max_step)):
        return rom
    score = chosen.score or rule.default_score(problem, forecast=True, chaotic=True)
    if not (averages := averages_of(score, problem)):
        return rom
    ensemble = Ensemble(rom, problem, averages, np.random.default_rng(0))
    if any(average.forgiven for average in averages) and _within_luck(ensemble):
        return rom
    return calibrated(rom, problem, averages)


def averages_of(score: Score, problem: ReducedProblem) -> list[Average]:
    """What the score asks of each run's mean, if anything."""
    found = {id(x.segments[0]): x.average for x in score.trials(problem) if x.average is not None}
    return [found[id(run)] for run in problem.runs if found]


def calibrated(rom: ROM, problem: ReducedProblem, averages: Sequence[Average]) -> ROM:
    """The best round that passes the model's boundedness check and keeps its short forecasts."""
    ensemble = Ensemble(rom, problem, averages, np.random.default_rng(0))
    first, *later = _rounds(ensemble)
    if not later:
        return unchanged(rom, "The model's statistics are within the data's sampling error")
    allowed = rule.NEAR_TIE**2 * _short_forecasts(rom, rom.model, problem)
    for best in sorted(later, key=lambda own: own.misfit):
        if not best.misfit < first.misfit:
            break
        model = ensemble.correction(best.centre).added_to(rom.model)
        if _short_forecasts(rom, model, problem) <= allowed and passes_again(rom, model, problem):
            note = (
                "Calibration took a long run's miss of the data's means and variances from "
                f"{np.sqrt(first.misfit):.2g} to {np.sqrt(best.misfit):.2g} times their sampling "
                "error. The score above is from before it."
            )
            ends = endings(model, problem, rom.max_step)
            return replace(rom, model=model, selection=rom.selection.noting(note), endings=ends)
    return unchanged(rom, "Calibration gave no bounded model that is better, or spoilt forecasts")


def _within_luck(ensemble: Ensemble) -> bool:
    """Calibrating such a model would only teach it the luck of the data."""
    r = ensemble.rom.r
    parts = ensemble.misses(np.zeros((rule.ensemble_size(r) // 4, 2 * r)))[:2]
    return all(np.linalg.norm(np.median(misses, axis=0)) < 2 for misses in parts)


def _short_forecasts(rom: ROM, model: Model, problem: ReducedProblem) -> float:
    trials = ShortForecasts(held_back=None).trials(problem)
    stages = [trial_stage(trial, model, rom.max_step) for trial in trials]
    return sum(costs(model, stages, rom.stepper, np.inf))


def _rounds(ensemble: Ensemble) -> list[_Round]:
    size = 2 * ensemble.rom.r
    centre, spread, rounds = np.zeros(size), np.eye(size), []
    with progress_bar("Calibrating", _ROUNDS) as advance:
        for _ in range(_ROUNDS):
            rounds.append(latest := _round(ensemble, centre, spread))
            advance(1)
            if latest.misfit < _ENOUGH:
                break
            if sum(len(own.misses) for own in rounds[-_REMEMBERED:]) < 2 * size:
                spread = spread / 4  # most members blew up
                continue
            response, doubt = _response(rounds[-_REMEMBERED:])
            best = min(rounds, key=lambda own: own.misfit)
            start, share = (best, 0.5) if latest.misfit > _WORSE * best.misfit else (latest, 1.0)
            step = -np.linalg.lstsq(response.T @ response + doubt, response.T @ start.bias)[0]
            length = np.sqrt(np.mean(np.linalg.solve(spread, step) ** 2))
            centre = start.centre + share * step * _REACH / max(length, _REACH)
            squares, axes = np.linalg.eigh((response @ spread).T @ (response @ spread))
            spread = spread @ axes * np.clip(_RESPONSE / np.sqrt(squares.clip(1e-30)), 0.5, 1)
    return rounds


def _round(ensemble: Ensemble, centre: Changes, spread: np.ndarray) -> _Round:
    """A quarter of the members are left unchanged, to judge the centre itself."""
    count = rule.ensemble_size(ensemble.rom.r)
    changes = ensemble.random.standard_normal((count, len(centre))) @ spread.T
    changes[: count // 4] = 0
    means, variances, wander = ensemble.misses(centre + changes)
    misses = np.hstack([means, _VARIANCES * variances, wander])
    finite = (np.abs(misses) < 1e100).all(axis=1)
    squares = np.sum(np.where(finite[:, None], misses, np.inf)[: count // 4] ** 2, axis=1)
    judges = misses[: count // 4][finite[: count // 4]]
    judges = judges if len(judges) else misses[finite]
    bias = _robust_fit(np.ones((len(judges), 1)), judges)[0][0] if len(judges) else misses[0]
    return _Round(float(np.median(squares)), centre, bias, changes[finite], misses[finite])


def _response(
    rounds: Sequence[_Round],
) -> tuple[Float[np.ndarray, "statistics changes"], Float[np.ndarray, "changes changes"]]:
    """The misses' Jacobian J, and what its own sampling error adds to J^T J."""
    changes, counts = np.vstack([own.changes for own in rounds]), [len(x.misses) for x in rounds]
    design = np.hstack([changes, np.repeat(np.eye(len(rounds)), counts, axis=0)])
    slopes, weights, left = _robust_fit(design, np.vstack([own.misses for own in rounds]))
    weighted, size = design * weights[:, None], changes.shape[1]
    variance = np.sum(weights**2 * left) / max(len(design) - design.shape[1], 1)
    return slopes[:size].T, variance * np.linalg.pinv(weighted.T @ weighted)[:size, :size]


def _robust_fit(design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Least squares with Cauchy's weights, since a run may stray to another attractor."""
    weights = np.ones(len(design))
    for _ in range(6):
        slopes = np.linalg.lstsq(design * weights[:, None], values * weights[:, None])[0]
        left = np.sum((values - design @ slopes) ** 2, axis=1)
        weights = (1 + left / max(2 * np.median(left), 1e-300)) ** -0.5
    return slopes, weights, left
