"""Good, doubtful or useless, and why."""

from dataclasses import replace

import numpy as np

from ddvms_jax.reduction.excitation import excitation_faults
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.trust import PARTS, VERDICTS, Curves, Trust, percent, rms
from ddvms_jax.search.constants import BEATS, GOOD, SETTLED
from ddvms_jax.search.correlation import forecast_length


def judge(trust: Trust, rom: FittedModel) -> Trust:
    """With the verdict that its curves give. A good one needs no advice."""
    trust = replace(trust, beats_naive_until=_beats_naive_until(trust.curves, trust.tested))
    verdict, reason = _verdict(trust, rom)
    advice, unseen = trust.advice, trust.unseen and judge(trust.unseen, rom)
    if unseen and VERDICTS.index(unseen.verdict) > VERDICTS.index(verdict):
        verdict, advice = unseen.verdict, unseen.advice
        reason = f"at a parameter that was left out, {unseen.reason}"
    advice = "" if verdict == "good" else advice
    return replace(trust, verdict=verdict, reason=reason, advice=advice, unseen=unseen)


def add_doubts_of_the_data(trust: Trust, problem: ReducedProblem) -> Trust:
    """A back-test cannot show that a run is faulty, or that the drive never varied enough."""
    if problem.faults:
        verdict = "doubtful" if trust.verdict == "good" else trust.verdict
        return replace(trust, verdict=verdict, advice=problem.faults[0])
    if problem.learned and trust.verdict == "good" and (faults := _list_untested(problem)):
        reason = f"for inputs and parameters like those in training, {trust.reason}"
        return replace(trust, verdict="doubtful", reason=reason, advice=faults[0])
    return trust


def _list_untested(problem: ReducedProblem) -> list[str]:
    """Why other inputs or parameters may fare worse than any back-test did."""
    faults = list(excitation_faults(problem))
    if len(problem.settings) == 2:
        faults.append(
            "With runs at only two values of the parameters, none can be left out to test a new "
            "one. Add a run between them."
        )
    return faults


def leading_part(curves: Curves, problem: ReducedProblem, tested: float) -> str:
    """Of the error, for as long as the data can be followed at all."""
    parts = curves.parts_at(np.linspace(0, min(tested, forecast_length(problem)), 20))
    return PARTS[int(np.argmax([rms(curves.of_variation(part)) for part in parts]))]


def _beats_naive_until(curves: Curves, tested: float) -> float:
    """The end of the first stretch of leads over which it does."""
    ours, naive = map(curves.of_variation, (curves.error_at(curves.leads), curves.naive))
    wins = np.flatnonzero(ours < BEATS * naive)
    if len(wins) == 0:
        return 0.0
    last = wins[np.append(np.diff(wins) > 1, True)][0]
    return tested if last == len(ours) - 1 else float(curves.leads[last : last + 2].mean())


def _verdict(trust: Trust, rom: FittedModel) -> tuple[str, str]:
    curves, leads, until = trust.curves, trust.span() - trust.origin, trust.beats_naive_until
    both = curves.error_at(leads), curves.naive_at(leads)
    error, naive = (rms(curves.of_variation(x)) for x in both)
    shown, of = [rms(curves.claimed(x)) for x in both], ""
    if np.any(curves.yardsticks < 1):
        of = " of the variation"
    figures = (
        f"an error of {percent(shown[0])}{of}, against {percent(shown[1])} for the naive forecast."
    )
    if (single := trust.from_one_state) is not None:
        alone = rms(single.claimed(single.error_at(leads)))
        if shown[0] < GOOD * alone and alone > SETTLED:
            figures += f" From one state, as in predict, expect {percent(alone)}."
    if not rom.selection.acceptable:
        return "useless", f"no model was acceptable. Back-tests give {figures}"
    climate = trust.long_run
    statistics = f"the statistics {'hold' if climate and climate.holds else 'do not hold'}."
    if error < max(SETTLED, GOOD * min(naive, 1)):
        return "good", f"expect {figures}" + f" In a long run {statistics}" * bool(climate)
    if climate:
        lasts = f"{'at least' if until >= trust.tested else 'about'} {until:.3g}"
        path = f"The path is good for a time of {lasts}" if until else "No path is good"
        word = "doubtful" if until else "useless"
        return word, f"the data looks chaotic, or random. {path}, and {statistics}"
    if until == 0:
        return "useless", f"it never beat the naive forecast. Expect {figures}"
    return "doubtful", f"expect {figures}"
