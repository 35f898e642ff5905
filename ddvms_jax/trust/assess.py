"""Back-test a fit, and attach what was found to its model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddvms_jax.front import ROM
from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction.excitation import excitation_faults
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.probes import Probes, Quantity
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.trust import PARTS, VERDICTS, Trust, Untested, rms
from ddvms_jax.selection import rule
from ddvms_jax.trust.backtest import Attempt, BackTest, as_outputs
from ddvms_jax.trust.curves import error_curves
from ddvms_jax.trust.diagnosis import advice
from ddvms_jax.trust.pattern import error_pattern, showcase
from ddvms_jax.trust.verdict import beats_naive_until, judge


def can_test(problem: ReducedProblem, fraction: float = rule.ORIGINS[0]) -> bool:
    heads = [len(run.head(fraction)) for run in problem.runs]
    return min(heads) >= rule.FEWEST_SNAPSHOTS and sum(heads) > problem.r


def back_test(problem: ReducedProblem, fold: Fold, options: dict[str, Any]) -> BackTest:
    """Choosing r and judging the result share them."""
    return problem.once(("back-test", fold), lambda: BackTest.of(problem, fold, options))


def assessed(rom: ROM, problem: ReducedProblem, options: dict[str, Any]) -> ROM:
    if not can_test(problem):
        return replace(rom, trust=Untested("Too few snapshots for a back-test.", "Give more."))
    early = [Fold(x, own_basis=True) for x in rule.ORIGINS if can_test(problem, x)]
    left_out = rule.unseen_parameters(problem)
    tests = []
    with progress_bar("Back-tests", len(early) + len(left_out)) as advance:
        for fold in [*early, *left_out]:
            tests.append(back_test(problem, fold, options))
            advance(1)
    chaotic = rule.is_chaotic(problem)
    attempts = [list(test.attempts(restarts=chaotic)) for test in tests]
    end = float(problem.runs[-1].times[-1])
    asked = (options.get("horizon") or -np.inf) - end
    reach = asked if asked > rom.training.spacing else None
    trust = _trust(rom, tests[: len(early)], attempts[: len(early)], end, reach, options)
    if left_out:
        together = [attempt for own in attempts[len(early) :] for attempt in own]
        unseen = _trust(rom, tests[len(early) :], [together], rom.training.start, None, options)
        trust = replace(trust, unseen=unseen)
        if VERDICTS.index(unseen.verdict) > VERDICTS.index(trust.verdict):
            reason = f"at a parameter that was left out, {unseen.reason}"
            trust = replace(trust, verdict=unseen.verdict, reason=reason, advice=unseen.advice)
    if problem.learned and trust.verdict == "good" and (faults := excitation_faults(problem)):
        reason = f"for inputs and parameters like those in training, {trust.reason}"
        trust = replace(trust, verdict="doubtful", reason=reason, advice=faults[0])
    return replace(rom, trust=trust)


def _trust(
    rom: ROM,
    tests: Sequence[BackTest],
    attempts: Sequence[Sequence[Attempt]],
    origin: float,
    reach: float | None,
    options: dict[str, Any],
) -> Trust:
    problem = tests[0].problem
    curves, chaotic = error_curves(problem, attempts), rule.is_chaotic(problem)
    tested = float(max(attempt.leads[-1] for own in attempts for attempt in own))
    reach, until = float(reach or tested), beats_naive_until(curves, tested)
    verdict, pattern = (
        judge(rom, problem, curves, reach, until, chaotic),
        error_pattern(problem, attempts[0]),
    )
    leads = np.linspace(0, until if chaotic and until else reach, 20)
    parts = dict(zip(PARTS, map(rms, curves.parts_at(leads)), strict=True))
    shown, output_curves = showcase(problem, attempts[0][0], curves, pattern), None
    if problem.outputs:
        own = [[x.outputs for x in group if x.outputs] for group in attempts]
        view = _output_problem(problem)
        output_curves = error_curves(view, own, noisy=bool(problem.noise.any()))
        shown = shown + showcase(view, own[0][0], output_curves, None)
    return Trust(
        verdict=verdict.word,
        reason=verdict.reason,
        advice=""
        if verdict.word == "good"
        else advice(tests[0], parts, options.get("model") == "auto"),
        origin=origin,
        reach=reach,
        tested=tested,
        beats_naive_until=until,
        tests=len(tests),
        curves=curves,
        pattern=pattern,
        showcase=shown,
        output_curves=output_curves,
        notes=(f"Errors more than {tested:.3g} ahead are extrapolated.",) * (reach > 1.5 * tested),
    )


def _output_problem(problem: ReducedProblem) -> ReducedProblem:
    """The outputs as if they were the state, so that the same measures serve.

    Each has one probe: its unknown that the leading modes move most.
    """
    width, quantities, unknowns = problem.outputs[-1].columns.stop, [], []
    modes = np.zeros((len(problem.outputs), width))
    table = np.vstack([np.asarray(run.outputs) for run in problem.wide_runs])
    for index, output in enumerate(problem.outputs):
        own = np.asarray(output.basis.modes)
        unknowns.append(int(np.argmax(own**2 @ table[:, output.columns].var(axis=0))))
        modes[index, output.columns] = own[unknowns[-1]]
        quantities.append(
            Quantity(
                output.name, np.eye(width, width + 1)[output.columns], slice(index, index + 1), 1.0
            )
        )
    probes = Probes(np.array(unknowns), np.zeros(len(modes)), modes, tuple(quantities))
    runs = tuple(map(as_outputs, problem.wide_runs))
    return ReducedProblem(runs, problem.wide_model, width, probes=probes)
