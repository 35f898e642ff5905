"""Calibrate a model to the data's long-time means and variances, with no gradient through chaos.

Each round runs an ensemble with random changes of the model, regresses its statistics on those
changes, and takes a damped Gauss-Newton step. That is a form of ensemble Kalman inversion.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from ddvms_jax.progress import counted
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.search.boundedness import stays_bounded
from ddvms_jax.search.correlation import correlation, is_mixing
from ddvms_jax.search.effort import can_calibrate, ensemble_size
from ddvms_jax.search.options import Options
from ddvms_jax.search.scores import Average, averages_of
from ddvms_jax.solve.gauss_newton import gauss_newton
from ddvms_jax.training.changes import (
    Changed,
    add_note,
    change_dynamics,
    leave_unchanged,
    with_model,
)
from ddvms_jax.training.objective import WindowLoss, square_error
from ddvms_jax.training.statistics import Changes, LongRuns, Misses
from ddvms_jax.training.targets import make_targets, whole_part

#: Rounds end at this squared miss, near the 1 of a second run of the flow itself.
_ROUNDS, _ENOUGH = 10, 1.3
#: The response is regressed on this many rounds. Earlier ones were too far away.
_REMEMBERED = 3
#: A step goes at most this many times as far as the random changes that it was learned from.
_REACH = 1.5
#: Random changes shrink until no direction moves the misses by more than this.
_RESPONSE = 0.5
#: A round that is this much worse than the best has stepped too far. Less may be luck.
_WORSE = 1.5
#: The right statistics may cost short forecasts a tenth more error, which no user would notice.
_PRICE = 1.1


def calibrate_if_asked(rom: FittedModel, problem: ReducedProblem, options: Options) -> FittedModel:
    """A score of time averages asks for it, on data that has statistics of its own.

    A caller's own families and recipes are left alone, since a correction may break their form.
    """
    if options.score is None or options.families is not None or rom.selection.closure == "none":
        return rom
    if options.recipes is not None and rom.selection.description:
        return rom
    able = rom.selection.acceptable and is_mixing(problem) and can_calibrate(problem, rom.scheme)
    averages = averages_of(options.score, problem) if able else []
    return calibrate(rom, problem, averages).rom if averages else rom


def calibrate(rom: FittedModel, problem: ReducedProblem, averages: Sequence[Average]) -> Changed:
    """The best round that passes the model's boundedness check and keeps its short forecasts."""
    ensemble = LongRuns(rom, problem, averages, np.random.default_rng(0))
    first, *later = _Inversion(ensemble, np.eye(2 * rom.r)).run()
    if not later:
        reason = "The model's statistics are within the data's sampling error"
        return Changed(leave_unchanged(rom, reason))
    parts = list(map(whole_part, problem.runs))
    targets = make_targets(rom.dynamics, parts, correlation(problem).time)
    forecasts = WindowLoss.of(rom.dynamics, targets, square_error)
    for best in sorted((x for x in later if x.value < first.value), key=lambda x: x.value):
        dynamics = with_model(rom, ensemble.correction(best.point).add_to(rom.model))
        ratio = forecasts.error_ratio(dynamics)
        if ratio <= _PRICE and stays_bounded(replace(rom, dynamics=dynamics), problem):
            note = (
                "Calibration took a long run's miss of the data's means and variances from "
                f"{np.sqrt(first.value):.2g} to {np.sqrt(best.value):.2g} times their sampling "
                "error. The score above is from before it."
            )
            return Changed(change_dynamics(add_note(rom, note), dynamics, problem), ratio)
    reason = "Calibration gave no bounded model that is better, or spoilt forecasts"
    return Changed(leave_unchanged(rom, reason))


@dataclass(frozen=True, eq=False)
class _Round:
    """`value` is the median squared miss at `point`, and `bias` the typical miss there."""

    inversion: "_Inversion"
    point: Changes
    value: float
    bias: Misses
    changes: Changes
    misses: Misses

    def step(self, share: float) -> Changes:
        return share * self.inversion.step_from(self.bias)


@dataclass(eq=False)
class _Inversion:
    """Members differ from the centre by `spread` times a standard normal vector."""

    ensemble: LongRuns
    spread: Float[np.ndarray, "changes changes"]
    rounds: list[_Round] = field(default_factory=list)

    def run(self) -> list[_Round]:
        later = gauss_newton(self._round, self._round(np.zeros(len(self.spread))), _WORSE)
        for _ in counted("Calibrating", range(_ROUNDS - 1)):
            if self.rounds[-1].value < _ENOUGH or next(later, None) is None:
                break
        return self.rounds

    def step_from(self, bias: Misses) -> Changes:
        """It also narrows the spread for the next round."""
        recent, spread = self.rounds[-_REMEMBERED:], self.spread
        if sum(len(x.misses) for x in recent) < 2 * len(spread):
            self.spread = spread / 4  # most members blew up
            return np.zeros(len(spread))
        response, doubt = _response(recent)
        step = -np.linalg.lstsq(response.T @ response + doubt, response.T @ bias)[0]
        length = np.sqrt(np.mean(np.linalg.solve(spread, step) ** 2))
        squares, axes = np.linalg.eigh((response @ spread).T @ (response @ spread))
        self.spread = spread @ axes * np.clip(_RESPONSE / np.sqrt(squares.clip(1e-30)), 0.5, 1)
        return step * _REACH / max(length, _REACH)

    def _round(self, centre: Changes) -> _Round:
        """A quarter of the members are left unchanged, to judge the centre itself."""
        count = ensemble_size(self.ensemble.rom.r)
        changes = self.ensemble.random.standard_normal((count, len(centre))) @ self.spread.T
        changes[: count // 4] = 0
        misses = self.ensemble.misses(centre + changes)
        finite = (np.abs(misses) < 1e100).all(axis=1)
        squares = np.sum(np.where(finite[:, None], misses, np.inf)[: count // 4] ** 2, axis=1)
        judges = misses[: count // 4][finite[: count // 4]]
        judges = judges if len(judges) else misses[finite]
        bias = _robust_fit(np.ones((len(judges), 1)), judges)[0][0] if len(judges) else misses[0]
        value = float(np.median(squares))
        self.rounds.append(_Round(self, centre, value, bias, changes[finite], misses[finite]))
        return self.rounds[-1]


def _response(
    rounds: Sequence[_Round],
) -> tuple[Float[np.ndarray, "statistics changes"], Float[np.ndarray, "changes changes"]]:
    """The misses' Jacobian J, and what its own sampling error adds to J^T J."""
    changes, counts = np.vstack([x.changes for x in rounds]), [len(x.misses) for x in rounds]
    design = np.hstack([changes, np.repeat(np.eye(len(rounds)), counts, axis=0)])
    slopes, weights, left = _robust_fit(design, np.vstack([x.misses for x in rounds]))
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
