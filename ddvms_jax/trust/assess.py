"""Back-test a fit, and attach what was found to its model."""

from dataclasses import replace
from typing import Any

import numpy as np

from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.rom import ROM
from ddvms_jax.rom.trust import PARTS, Trust, Untested, rms
from ddvms_jax.selection import rule
from ddvms_jax.trust.backtest import BackTest
from ddvms_jax.trust.curves import error_curves
from ddvms_jax.trust.diagnosis import advice
from ddvms_jax.trust.pattern import error_pattern, showcase
from ddvms_jax.trust.verdict import beats_naive_until, judge


def can_test(problem: ReducedProblem, fraction: float = rule.ORIGINS[0]) -> bool:
    heads = [len(run.head(fraction)) for run in problem.runs]
    return min(heads) >= rule.FEWEST_SNAPSHOTS and sum(heads) > problem.r


def latest_test(problem: ReducedProblem, options: dict[str, Any]) -> BackTest:
    """Choosing r and judging the result share it."""
    return problem.once("back-test", lambda: BackTest.of(problem, rule.ORIGINS[0], options))


def assessed(rom: ROM, problem: ReducedProblem, options: dict[str, Any]) -> ROM:
    if not can_test(problem):
        return replace(rom, trust=Untested("Too few snapshots for a back-test.", "Give more."))
    earlier = [fraction for fraction in rule.ORIGINS[1:] if can_test(problem, fraction)]
    with progress_bar("Back-tests", 1 + len(earlier)) as advance:
        tests = [latest_test(problem, options)]
        for fraction in earlier:
            advance(1)
            tests.append(BackTest.of(problem, fraction, options))
    chaotic = rule.is_chaotic(problem)
    attempts = [list(test.attempts(restarts=chaotic)) for test in tests]
    curves, run = error_curves(problem, attempts), problem.runs[-1]
    tested = float(max(attempt.leads[-1] for own in attempts for attempt in own))
    asked = (options.get("horizon") or -np.inf) - run.times[-1]
    reach = float(asked) if asked > rom.training.spacing else tested
    until, pattern = beats_naive_until(curves, tested), error_pattern(problem, attempts[0])
    verdict = judge(rom, problem, curves, reach, until, chaotic)
    leads = np.linspace(0, until if chaotic and until else reach, 20)
    parts = dict(zip(PARTS, map(rms, curves.parts_at(leads)), strict=True))
    may_decode = options.get("model") == "auto"
    beyond = f"Errors more than {tested:.3g} ahead are extrapolated, not tested."
    trust = Trust(
        verdict=verdict.word,
        reason=verdict.reason,
        advice="" if verdict.word == "good" else advice(tests[0], parts, may_decode),
        origin=float(run.times[-1]),
        reach=reach,
        tested=tested,
        beats_naive_until=until,
        tests=len(tests),
        curves=curves,
        pattern=pattern,
        showcase=showcase(problem, attempts[0][0], curves, pattern),
        notes=(beyond,) * (reach > 1.5 * tested),
    )
    return replace(rom, trust=trust)
