"""Good, doubtful or useless, and why."""

from typing import NamedTuple

import numpy as np

from ddvms_jax.front import ROM
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.forecast import drive_options
from ddvms_jax.rom.trust import Curves, percent, rms

#: A good forecast has at most this fraction of the naive one's error. Luck alone can halve it.
_GOOD = 1 / 3
#: And it misses at most this fraction of the data's variation.
_GOOD_SHARE = 0.3
#: An error below this fraction of the variation is good, even if the naive forecast is as close.
_SETTLED = 0.01
#: To beat the naive forecast is to have less than this fraction of its error.
_BEATS = 0.8
#: Statistics hold if the mean is within this fraction of the spread, and the variance within 25 %.
_MEAN, _VARIANCE = 0.3, 0.25


class Verdict(NamedTuple):
    word: str
    reason: str


def beats_naive_until(curves: Curves, tested: float) -> float:
    """The end of the first stretch of leads over which it does."""
    ours, naive = (np.linalg.norm(x, axis=1) for x in (curves.error_at(curves.leads), curves.naive))
    wins = np.flatnonzero(ours < _BEATS * naive)
    if len(wins) == 0:
        return 0.0
    last = wins[np.append(np.diff(wins) > 1, True)][0]
    return tested if last == len(ours) - 1 else float(curves.leads[last : last + 2].mean())


def judge(
    rom: ROM, problem: ReducedProblem, curves: Curves, reach: float, until: float, chaotic: bool
) -> Verdict:
    leads = reach * np.linspace(0, 1, 101)[1:]
    error, naive = rms(curves.error_at(leads)), rms(curves.naive_at(leads))
    variation = rms(curves.variation)
    figures = f"an error of {percent(error)}, against {percent(naive)} for the naive forecast."
    if not rom.selection.acceptable:
        return Verdict("useless", f"no model was acceptable. Back-tests give {figures}")
    if error < _SETTLED * variation:
        return Verdict("good", f"expect {figures}")
    if until == 0:
        return Verdict("useless", f"it never beat the naive forecast. Expect {figures}")
    if error < _GOOD * naive and error < _GOOD_SHARE * variation:
        return Verdict("good", f"expect {figures}")
    if chaotic:
        lasts = f"the data looks chaotic. A trajectory holds for a time of about {until:.3g}"
        return Verdict("doubtful", f"{lasts}, and {_statistics(rom, problem)}")
    return Verdict("doubtful", f"expect {figures}")


def _statistics(rom: ROM, problem: ReducedProblem) -> str:
    """Of one free run as long as the data, from its end. Inputs are played again."""
    run = problem.runs[-1]
    options = drive_options(rom, run)
    path = np.asarray(rom.integrate(rom.endings[-1].coefficients, run.times, **options))
    variance = max(run.coefficients.var(axis=0).sum() - np.sum(problem.noise**2), 1e-300)
    with np.errstate(all="ignore"):
        shift = np.linalg.norm(path.mean(axis=0) - run.coefficients.mean(axis=0)) / np.sqrt(
            variance
        )
        ratio = path.var(axis=0).sum() / variance
    if not np.isfinite(ratio):
        return "a long run blows up."
    holds = "hold" if shift < _MEAN and abs(ratio - 1) < _VARIANCE else "do not hold"
    return (
        f"the statistics {holds}: a long run has {ratio:.2g} times the data's variance, and its "
        f"mean is off by {percent(shift)} of the spread."
    )
