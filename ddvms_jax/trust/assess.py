"""How far to trust the chosen recipe, from its forecasts of what the validator held back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.table import STATE
from ddvms_jax.rom.trust import Curves, Trust, Untested, percent, rms
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.search.constants import GOOD
from ddvms_jax.search.correlation import measure_swing
from ddvms_jax.search.folds import left_out, tail_folds
from ddvms_jax.selection.decision import Decision
from ddvms_jax.solve.rule import typical
from ddvms_jax.trust.attempts import (
    first_members,
    output_attempts,
    outputs_as_state,
    state_attempts,
)
from ddvms_jax.trust.climate import long_run
from ddvms_jax.trust.curves import error_curves
from ddvms_jax.trust.diagnosis import Freedom, advice
from ddvms_jax.trust.ensembles import add_ensembles
from ddvms_jax.trust.filled import add_filled_values
from ddvms_jax.trust.pattern import error_pattern, showcase
from ddvms_jax.trust.suppressed import add_suppressed_growth
from ddvms_jax.trust.verdict import add_doubts_of_the_data, judge, leading_part


def assess(rom: FittedModel, decision: Decision, r_was_chosen: bool) -> Trust | Untested:
    problem, options = decision.problem, decision.options
    if not tail_folds(problem):
        return Untested("Too few snapshots for a back-test.", "Give more.")
    freedom = Freedom(r_was_chosen, options.model == "auto", decision.why_fixed)
    end = float(problem.times[-1])
    tests = [list(map(decision.tests.on, group)) for group in decision.tests.groups]
    trust = _measure(decision, tests, end, freedom)
    trust = add_suppressed_growth(trust, rom, problem, decision.refused)
    if options.horizon is not None and (asked := options.horizon - end) > rom.training.spacing:
        note = f"Errors more than {trust.tested:.3g} ahead are extrapolated."
        trust = replace(trust, reach=float(asked), notes=(note,) * (asked > trust.tested))
    if len(problem.settings) > 1 and (folds := left_out(problem)):
        trust = replace(trust, unseen=_assess_unseen(rom, decision, folds, freedom))
    elif rom.dynamics.duration or problem.travel:
        trust = replace(trust, from_one_state=_error_from_one_state(decision))
    trust = replace(trust, trade_off=_list_trade_off(decision), long_run=long_run(rom, problem))
    trust = judge(trust, rom)
    return add_doubts_of_the_data(trust, problem)


def _assess_unseen(
    rom: FittedModel, decision: Decision, folds: Sequence[Fold], freedom: Freedom
) -> Trust:
    """A run at new parameters starts from one state, so that is how those left out are tested."""
    tests, start = decision.tests, rom.training.start
    unseen = _measure(decision, [list(map(tests.from_one_state, folds))], start, freedom)
    if not rom.dynamics.duration:
        return unseen
    continued = _measure(decision, [list(map(tests.on, folds))], start, freedom)
    with_history, without = (rms(x.error(continued.span())) for x in (continued, unseen))
    advice = (
        "One state does not show this model its past: give a history, as forecast(after=...), "
        f"and expect {percent(with_history)}."
    )
    advice = advice if with_history < GOOD * without else unseen.advice
    return replace(unseen, advice=advice, continued=continued.curves)


def _error_from_one_state(decision: Decision) -> Curves:
    """From the start of a run, and from the places at which the back-tests start."""
    tests, problem = decision.tests, decision.problem
    folds = [*(left_out(problem) or [EVERYTHING]), *tests.groups[0]]
    attempts = [x for fold in folds for x in state_attempts(decision, tests.from_one_state(fold))]
    return error_curves(problem, [attempts], [])


def _measure(
    decision: Decision, groups: Sequence[Sequence[BackTest]], origin: float, freedom: Freedom
) -> Trust:
    """With no verdict yet. The tests of one group count as one."""
    problem, first = decision.problem, groups[0][0]
    tests = [*groups, decision.tests.retrace([test.fold for group in groups for test in group])]
    *attempts, retraced = (
        [x for y in group for x in state_attempts(decision, y)] for group in tests
    )
    curves, pattern = error_curves(problem, attempts, retraced), error_pattern(problem, attempts[0])
    # A path is preferred to its ensemble's mean only where it is as good.
    every, output_curves = [x for group in attempts for x in group], None
    curves = add_ensembles(curves, every, problem.r, fades=freedom.model)
    if len(groups) == 1 and decision.tests.from_many_starts and len(decision.winner.errors) > 2:
        curves = replace(curves, learnt=_allow_for_more_data(decision, first))
    shown = showcase(problem, attempts[0][0], curves, pattern, first_members(decision, first))
    if problem.outputs:
        *outputs, retraced = (
            [x for y in group for x in output_attempts(decision, y)] for group in tests
        )
        view = outputs_as_state(problem)
        output_curves = error_curves(view, outputs, retraced)
        shown += showcase(view, outputs[0][0], output_curves, None)
    tested = float(max(attempt.leads[-1] for group in attempts for attempt in group))
    largest = leading_part(curves, problem, tested)
    trust = Trust(
        verdict="",
        reason="",
        advice=advice(problem, first.fold, largest, freedom, decision.options.formulas),
        origin=origin,
        reach=tested,
        tested=tested,
        beats_naive_until=0.0,
        tests=sum(map(len, groups)),
        curves=curves,
        pattern=pattern,
        showcase=shown,
        output_curves=output_curves,
        epoch=problem.runs[-1].epoch,
        swing=measure_swing(problem),
    )
    return add_filled_values(trust, problem)


def _allow_for_more_data(decision: Decision, test: BackTest) -> float:
    """The share of a back-test's error that is left to a model that has seen all the data.

    What exceeds the replay's error comes from too little data. Its square falls as 1 / data.
    """
    first, replay, *others = decision.winner.errors
    held_back = typical(np.array([first, *others]))
    seen = len(test.seen.times) / len(decision.problem.times)
    return float(np.sqrt(seen + (1 - seen) * np.fmin(replay / (held_back + 1e-300), 1) ** 2))


def _list_trade_off(decision: Decision) -> tuple[tuple[int, float], ...]:
    """At each r, the table's least error of the state, relative to the state's size."""
    rows = [row for row in decision.rows if row.measure == STATE]
    wide = np.vstack([run.coefficients for run in decision.problem.wide_runs])
    size, ranks = np.linalg.norm(wide) / np.sqrt(len(wide)), sorted({row.r for row in rows})
    pairs = tuple((r, float(min(x.error for x in rows if x.r == r) / size)) for r in ranks)
    return pairs if len(pairs) > 1 else ()
