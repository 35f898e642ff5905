import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import evaluate, random_operators, rms_error, slow
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ddvms_jax as dv
from ddvms_jax.dynamics.fusion import MAX_FUSED_R
from ddvms_jax.rom.record import Status

PAPER = dv.Family(dv.Quadratic(), dv.TruncatedSVD())
EXHAUSTIVE = {"families": PAPER, "budget": math.inf, "score": dv.TrajectoryError()}


def noisy(problem, seed, size):
    run = problem.wide_runs[0]
    noise = size * np.random.default_rng(seed).standard_normal(run.rates.shape)
    return replace(problem, wide_runs=(replace(run, rates=run.rates + noise),))


def winner(rom):
    return rom.selection.r1, rom.selection.large, rom.selection.small


@given(
    st.integers(0, 999),
    st.sampled_from([0.0, 0.01, 0.3]),
    st.sampled_from(
        [dv.TrajectoryError("mean"), dv.HeldBackTail(), dv.Restarts() + dv.TimeAverage()]
    ),
    st.sampled_from([1, 8]),
)
def test_pruning_finds_exactly_the_exhaustive_optimum(problem, seed, size, score, lanes):
    problem, options = noisy(problem, seed, size), EXHAUSTIVE | {"score": score, "horizon": 1.5}
    pruned = dv.select(problem, **options, execution=dv.Execution(lanes=lanes))
    full = dv.select(problem, **options, execution=dv.Execution(lanes=lanes, prune=False))
    record = full.selection.candidates
    assert record.counts()["pruned"] == 0 < pruned.selection.candidates.counts()["pruned"]
    assert len(record) == len(pruned.selection.candidates)
    assert winner(pruned) == winner(full)
    best = record.error[record.status == Status.FINISHED].min()
    assert pruned.selection.error == pytest.approx(best, rel=1e-12)


def test_the_search_equals_fitting_each_candidate_by_itself(problem):
    def only(ranks):
        return dv.Family(dv.Quadratic(), dv.TruncatedSVD(ranks))

    options, ranks = {"bounded": False, "horizon": 1.0}, (3, 6, 8)
    errors = [
        rms_error(
            dv.select(problem, families=only(i), small_families=only(j), r1=r1, **options), problem
        )
        for r1, i, j in product((1, 2, 3), ranks, ranks)
    ]
    best = dv.select(problem, families=only(ranks), **options)
    assert best.selection.exhaustive
    assert best.selection.error == pytest.approx(min(errors), rel=1e-9)


@pytest.mark.parametrize("stepper", ["rk4", "backward-euler", "bdf2", "crank-nicolson", "Tsit5"])
def test_the_reported_score_is_what_a_user_gets(problem, stepper):
    options = {"families": PAPER, "horizon": 1.0, "budget": 40, "max_step": 0.003}
    rom = dv.select(problem, stepper=stepper, **options)
    assert rom.selection.error == pytest.approx(rms_error(rom, problem), rel=1e-8)


def test_equal_tolerances_make_three_scales_equal_two(problem):
    fixed = dv.Family(dv.Quadratic(), dv.TruncatedSVD(tolerance=0.1))
    options = {"families": fixed, "small_families": fixed, "horizon": 1.0}
    two, three = (dv.select(problem, closure=c, **options) for c in ("2s", "3s"))
    assert np.abs(two.model.closure.weights()).max() > 0
    np.testing.assert_array_equal(two.model.closure.weights(), three.model.closure.weights())


def test_each_scale_takes_its_own_form(problem):
    rom = dv.select(problem, families=PAPER, small_families=dv.Linear(), r1=3, horizon=1.0)
    quadratic = np.asarray(rom.model.closure.quadratic)
    assert quadratic[:3].any()
    assert not quadratic[3:].any()
    assert "linear" in str(rom.selection.small)


def test_a_diverging_candidate_does_not_spoil_its_batch(problem):
    wild = noisy(problem, 0, 1.0)
    batched, alone = (
        dv.select(wild, **EXHAUSTIVE, execution=dv.Execution(lanes=lanes, prune=False)).selection
        for lanes in (8, 1)
    )
    assert alone.candidates.counts()["diverged"] > 0
    assert batched.candidates.counts() == alone.candidates.counts()
    assert batched.error == pytest.approx(alone.error, rel=1e-9)


def test_a_budgeted_search_is_deterministic_no_worse_than_two_scales_and_says_so(problem):
    first, second = (dv.select(problem, families=PAPER, horizon=1.0, budget=30) for _ in range(2))
    two = dv.select(problem, families=PAPER, horizon=1.0, closure="2s")
    assert winner(first) == winner(second)
    assert first.selection.error <= two.selection.error
    assert len(first.selection.candidates) <= len(two.selection.candidates) + 30
    assert "not exhaustive" in str(first)
    assert "not exhaustive" not in str(two)


def test_float32_finalists_are_scored_in_float64(problem):
    single = dv.select(problem, **EXHAUSTIVE, execution=dv.Execution(precision="float32"))
    assert winner(single) == winner(dv.select(problem, **EXHAUSTIVE))
    assert single.selection.error == pytest.approx(rms_error(single, problem), rel=1e-10)


def test_the_single_kernel_changes_no_result(problem, monkeypatch):
    fused = dv.select(problem, **EXHAUSTIVE)
    monkeypatch.setenv("DDVMS_FUSE", "0")
    assert dv.select(problem, **EXHAUSTIVE).selection.error == pytest.approx(fused.selection.error)


@pytest.mark.parametrize("r", [MAX_FUSED_R, *slow(70)])
@pytest.mark.parametrize("stepper", ["rk4", "bdf2", "crank-nicolson"])
def test_large_models_are_searched_with_and_without_the_single_kernel(r, stepper):
    full, times = random_operators(0, r + 1, 0.1), np.linspace(0, 0.2, 21)
    a = solve_ivp(lambda t, a: evaluate(full, a), (0, 0.2), np.ones(r + 1), t_eval=times).y.T
    problem = dv.ReducedProblem.from_operators(times, a, r=r, **vars(full))
    rom = dv.select(problem, families=dv.Linear(), closure="2s", stepper=stepper, horizon=0.2)
    assert rom.selection.error == pytest.approx(rms_error(rom, problem), rel=1e-6)
    assert rom.selection.error < rom.selection.galerkin_error / 10
