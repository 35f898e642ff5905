"""The rule, the folds that it reads, and the table that it leaves."""

import dataclasses

import numpy as np
import pytest
from helpers import lifted, lorenz96, predator_prey, relative, solved, wave, with_noise
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.reduction.fold import EVERYTHING
from ddvms_jax.search.folds import held_back_folds
from ddvms_jax.search.scorer import count_errors
from ddvms_jax.solve.rule import robust_standard_error, rule

TIMES = np.linspace(0, 15, 151)


def chosen(simple, rich, spread=1.0):
    return ("simple", "rich")[rule(np.array([simple, rich]), (0, 1), spread).chosen]


def test_a_rich_recipe_must_lead_by_more_than_the_folds_differ():
    assert chosen([1, 1, 1, 1], [0.5, 1.8, 0.6, 1.4]) == "simple"
    assert chosen([1, 1, 1, 1], [0.9, 0.92, 0.88, 0.9]) == "rich"
    assert chosen([1, 1, 1, 1], [1, 1, 1, 1]) == "simple"


def test_simplicity_costs_no_more_than_is_allowed():
    errors = np.array([[1, 1, 1, 1], [0.9, 0.3, 2.5, 0.5]])
    assert [rule(errors, (0, 1), 1.0, most_ratio).chosen for most_ratio in (np.inf, 1.25)] == [0, 1]


def test_a_blow_up_on_one_fold_does_not_excuse_itself():
    assert chosen([0.9, 1.1, 0.95, 300], [1, 1, 1, 1]) == "rich"


def test_errors_at_round_off_are_not_compared_as_ratios():
    assert chosen([1e-9, 1e-9, 1e-9, 0.1], [1e-15, 1e-15, 1e-15, 0.2]) == "simple"


def test_a_replay_can_only_count_against_a_closure():
    assert count_errors([0.3, 1e-9, 0.2]) == [0.3, 0.2]
    assert count_errors([0.3, 0.7, 0.2]) == [0.7, 0.2]


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 5))
def test_the_ruling_is_blind_to_units_to_hard_folds_and_to_order(seed, rows, folds):
    random = np.random.default_rng(seed)
    errors, sizes = np.exp(random.standard_normal((rows, folds))), random.permutation(rows)
    ruling, order = rule(errors, sizes, 0.0), random.permutation(rows)
    scaled = errors * np.exp(5 * random.standard_normal(folds))
    assert order[rule(scaled[order], sizes[order], 0.0).chosen] == ruling.chosen
    assert ruling.best == errors.prod(axis=1).argmin()
    assert sizes[ruling.chosen] <= sizes[ruling.best]


def test_the_robust_standard_error_is_the_usual_one_for_normal_samples():
    samples = 3 * np.random.default_rng(0).standard_normal((50, 400))
    assert robust_standard_error(samples).mean() == pytest.approx(3 / 20, rel=0.03)


@pytest.mark.parametrize("runs", [1, 4])
def test_no_fold_sees_what_it_holds_back(runs):
    def problem_of(states):
        data = [dv.Snapshots(run, TIMES) for run in states]
        return dv.reduce(data, None, basis)

    states = np.array([wave(TIMES + 0.4 * k, harmonics=3) for k in range(runs)])
    basis = dv.pod([dv.Snapshots(run, TIMES) for run in states], 3)
    problem = problem_of(states)
    assert len(held_back_folds(problem)) == {1: 4, 4: 5}[runs]
    for fold in held_back_folds(problem):
        changed = states.copy()
        for run, rows, origin in fold.held_back(problem):
            changed[run, rows][origin is not None :] += basis.wide_modes[:, 4]
        assert np.abs(changed - states).max() > 0
        seen, again = fold.seen(problem), fold.seen(problem_of(changed))
        np.testing.assert_allclose(again.coefficients, seen.coefficients, atol=1e-12)
        np.testing.assert_allclose(again.targets, seen.targets, atol=1e-10)
    assert EVERYTHING.seen(problem) is problem


@pytest.fixture(scope="module")
def prey():
    states = with_noise(lifted(solved(predator_prey, [2.5, 1.0], TIMES)), 0.02)
    return dv.fit(dv.Snapshots(states, TIMES), r=2, closure="2s")


def test_a_reader_can_check_the_choice_against_the_table(prey):
    rows = [row for row in prey.selection.table if np.isfinite(row.ratio)]
    (winner,) = (row for row in rows if row.fate == "chosen")
    assert winner.recipe == "quadratic, trajectory"
    assert winner.error == prey.selection.error
    for row in rows:
        first, replay, *others = row.errors.values()
        assert row.error == pytest.approx(np.exp(np.log([max(first, replay), *others]).mean()))
        assert row.ratio == pytest.approx(row.error / min(x.error for x in rows), rel=1e-3)
        assert (row.fate == "worse") == (row.ratio > row.within)
    assert {"standing still", "linear, DMD"} <= {row.recipe for row in prey.selection.table}


def test_the_table_prints_is_saved_and_cannot_be_changed(prey, tmp_path):
    table = prey.selection.table
    assert len(str(table).splitlines()) == table._repr_html_().count("<tr>") == len(table) + 1
    prey.save(tmp_path / "rom.h5")
    assert str(dv.load(tmp_path / "rom.h5").selection.table) == str(table)
    with pytest.raises(dataclasses.FrozenInstanceError):
        table[0].fate = "chosen"


def test_a_named_score_is_the_tables_one_column(problem):
    rom = dv.select(problem, horizon=1.0, closure="2s", score=dv.HeldBackTail())
    assert {name for row in rom.selection.table for name in row.errors} == {str(dv.HeldBackTail())}


def test_dmd_is_exact_for_a_linear_system_that_has_not_come_round():
    times = np.linspace(0, 4, 81)
    truth = lifted(np.column_stack([f(w * times) for w in (1, 2.3) for f in (np.cos, np.sin)]))
    rom = dv.fit(dv.Snapshots(truth[:41], times[:41]), r=4, trust=False)
    (row,) = (row for row in rom.selection.table if row.recipe == "linear, DMD")
    assert row.error < 1e-5
    assert relative(rom.forecast(times[41:]), truth[41:]) < 1e-4


@pytest.mark.sweep
def test_all_modes_of_a_chaotic_system_are_taken_when_the_equation_needs_them():
    times = np.linspace(0, 30, 601)
    states = solved(lorenz96, 8 + np.sin(np.arange(6.0)), times)
    rom = dv.fit(dv.Snapshots(states, times), lorenz96, model="quadratic", closure="none")
    assert rom.r == 6
    assert "more modes" not in rom.trust.advice


@pytest.mark.parametrize("r", [None, 2])
def test_a_variable_that_is_always_zero_stays_zero_and_is_not_averaged_in(r):
    def padded(states):
        return np.hstack([states, np.zeros((len(states), 3))])

    seen, ahead = with_noise(wave(TIMES[:80]), 0.05), TIMES[80:]
    data = dv.Snapshots(padded(seen), TIMES[:80], variables={"u": 24, "w": 3})
    rom = dv.fit(data, r=r, closure="2s")
    assert "nan" not in str(rom)
    assert relative(rom.forecast(ahead), padded(wave(ahead))) < 0.03
    np.testing.assert_allclose(rom.trust.error(ahead), rom.trust.error(ahead, "u"))
    np.testing.assert_allclose(np.array(rom.band(ahead))[..., 24:], 0, atol=1e-12)
