"""Whether coordinates that move with the data's features forecast better than fixed modes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ddvms_jax.recipes.memory.menu import LinearLags
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.moving.equation import add_equation
from ddvms_jax.reduction.moving.problem import reduce_in_frames
from ddvms_jax.reduction.moving.propose import propose_frames
from ddvms_jax.reduction.moving.settle import settle
from ddvms_jax.reduction.moving.sites import find_sites
from ddvms_jax.reduction.moving.survey import Survey
from ddvms_jax.reduction.paired import paired_system
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.reduction.runs import bursts
from ddvms_jax.rom.table import COORDINATES, Row
from ddvms_jax.search.constants import ORIGINS, RANKS, SETTLED
from ddvms_jax.search.folds import held_back_folds
from ddvms_jax.search.options import Options
from ddvms_jax.selection.between_bases import (
    choose_basis,
    measure_floor,
    measure_in_full,
)
from ddvms_jax.selection.decision import Decision
from ddvms_jax.selection.pick import Pick, choose_on
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.solve.rule import typical

#: A fold must have enough snapshots to show a speed, and to test it.
_FEWEST = 24
#: The counts of modes that are tried within the frames.
_MODES = (0, 1, 2, 4, 7, 12)
#: So many points of an uneven mesh show whether anything moves.
_SCREENED = 8000
#: A floor comes from one fold, so an error must be under this share of it.
_WELL_BELOW = 0.5

_NO_PLACES = "If a feature moves, give the snapshots a mesh, so that the modes can follow it."
_NO_FRAME = "No shift, turn or warp holds its features still, so moving modes cannot help."
_NO_GAIN = "Modes that moved with its features forecast no better."


class Contest(NamedTuple):
    """The `runs`, and their `records` in fixed modes. `most` limits r, if that was given."""

    records: Sequence[ReducedProblem]
    runs: Sequence[Snapshots]
    system: Any
    most: int | None
    options: Options

    @property
    def parts(self) -> list[Snapshots]:
        """The runs without their pauses, as the records hold them."""
        return [part for run in self.runs for part in bursts(run)]


def choose_coordinates(contest: Contest, in_fixed_modes: Callable[[], Pick]) -> Pick:
    """Frames are only looked for where fixed modes leave some error.

    No model is fitted in coordinates whose floor lies well above the error of another.
    """
    fixed = contest.records[0]
    if not contest.options.free or len(fixed.longest) < _FEWEST:
        return in_fixed_modes()
    floor = min(map(measure_floor, contest.records))
    if floor < SETTLED and _measure_error(in_fixed_modes().decision) < SETTLED:
        return in_fixed_modes()
    if (survey := _survey(contest.parts[fixed.order[0]])) is None:
        is_field = contest.runs[0].states.shape[1] > RANKS[-1]
        return _explain(in_fixed_modes(), _NO_PLACES if is_field else "")
    trials, spared = _screen(_list_records(survey, contest), contest)
    if not trials:
        return _explain(in_fixed_modes(), _NO_FRAME)
    picks = list(trials)
    leader = picks.pop(choose_basis([x.decision for x in picks], _list_folds(picks[0].decision)))
    if _is_out_of_reach(floor, [leader]):
        return _apply_rule(_search(leader, trials[leader], contest), picks, [fixed, *spared])
    still = _explain(in_fixed_modes(), _NO_GAIN)
    if _WELL_BELOW * _measure_error(leader.decision) > _measure_error(still.decision):
        return _apply_rule([still], [leader, *picks], spared)
    return _apply_rule([still, *_search(leader, trials[leader], contest)], picks, spared)


def _screen(
    records: Iterable[ReducedProblem], contest: Contest
) -> tuple[dict[Pick, ReducedProblem], list[ReducedProblem]]:
    """A linear model in each record that could win, and the other records. Plain ones first."""
    options = replace(contest.options, recipes=[LinearLags()])
    trials: dict[Pick, ReducedProblem] = {}
    spared = []
    for record in records:
        if _is_out_of_reach(measure_floor(record), trials):
            spared.append(record)
        elif ranks := _list_ranks(record, contest.most):
            widest = record.truncate(ranks[-1])
            trials[choose_on(widest, ranks[:-1], options, contest.records[0])] = record
    return dict(reversed(trials.items())), spared[::-1]


def _search(trial: Pick, record: ReducedProblem, contest: Contest) -> list[Pick]:
    """The trial, and the best of all the recipes. Those also get the next r, for their products."""
    if (system := contest.system) is not None:
        system = paired_system(system) if contest.runs[0].paired else system
        record = add_equation(record, contest.parts, system) or record
    *fewer, r = [x for x in _list_ranks(record, contest.most) if x >= trial.decision.problem.r][:2]
    best = choose_on(record.truncate(r), fewer, contest.options, contest.records[0])
    return [best] if contest.options.recipes else [trial, best]


def _survey(run: Snapshots) -> Survey | None:
    """Interpolating a large, uneven mesh is dear, so a sample shows if that is worth it."""
    if (sites := find_sites(run, _SCREENED)) is None:
        return None
    survey = Survey.of(run, sites)
    if sites.weights is None or sites.count <= _SCREENED or not propose_frames(survey):
        return survey
    return Survey.of(run, find_sites(run) or sites)


def _list_records(survey: Survey, contest: Contest) -> Iterator[ReducedProblem]:
    """The data in each set of frames that describes it far better, the richest first."""
    for found in reversed(propose_frames(survey)):
        settled = settle(survey, found, contest.parts)
        yield from reversed(reduce_in_frames(contest.records[0], survey, settled))


def _list_ranks(record: ReducedProblem, most: int | None) -> list[int]:
    assert record.travel is not None
    count, widest = record.travel.count, min(record.r, most or record.r)
    return sorted({min(count + modes, widest) for modes in _MODES}) if count <= widest else []


def _is_out_of_reach(floor: float, picks: Iterable[Pick]) -> bool:
    bounded = (x.decision for x in picks if x.decision.winner.bounded)
    return any(_measure_error(x) < _WELL_BELOW * floor for x in bounded)


def _explain(pick: Pick, why: str) -> Pick:
    return replace(pick, decision=replace(pick.decision, why_fixed=why))


def _measure_error(decision: Decision) -> float:
    return float(typical(measure_in_full([decision], _list_folds(decision))[0]))


def _apply_rule(
    picks: Sequence[Pick], dropped: Sequence[Pick], spared: Sequence[ReducedProblem]
) -> Pick:
    """They go from plain to rich. Each gets a row in the table."""
    each = [pick.decision for pick in picks]
    folds = _list_folds(each[0])
    chosen, errors = choose_basis(each, folds), typical(measure_in_full(each, folds)).tolist()
    rows = [Row(x.r, _name(x), "spared", measure=COORDINATES) for x in spared]
    for decision in (x.decision for x in dropped):
        problem, error = decision.problem, _measure_error(decision)
        rows.append(
            Row(problem.r, _name_choice(decision), "dropped", error=error, measure=COORDINATES)
        )
    for index, (decision, error) in enumerate(zip(each, errors, strict=True)):
        fate = "chosen" if index == chosen else "worse" if error > errors[chosen] else "no simpler"
        problem = decision.problem
        rows.append(Row(problem.r, _name_choice(decision), fate, error=error, measure=COORDINATES))
    return replace(picks[chosen], decision=replace(each[chosen], rows=[*each[chosen].rows, *rows]))


def _list_folds(decision: Decision) -> list[Fold]:
    """Those that reach far. In a short one, or between data, no feature outruns fixed modes."""
    folds = held_back_folds(decision.problem)
    return [
        fold for fold in folds if fold.without or (fold.stop == 1 and fold.start < max(ORIGINS))
    ]


def _name(problem: ReducedProblem) -> str:
    if (travel := problem.travel) is None:
        return "fixed modes"
    frames = ", ".join(map(str, travel.coordinates.frames.frames))
    how = "by value" if travel.span is None else "by rate"
    return f"frames ({frames}) {how}" + ("" if problem.learned else ", with the equation")


def _name_choice(decision: Decision) -> str:
    is_trial = decision.options.recipes == [LinearLags()]
    return _name(decision.problem) + (", linear" if is_trial else "")
