"""Recipes and dynamics that are written outside the package."""

import copy
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import relative, wave, with_noise
from models import rung

import ddvms_jax as dv

TIMES = 0.2 * np.arange(260)


class Autoregression(dv.Dynamics):
    """From the last `lags` samples, the next inputs and the parameters, to the next sample."""

    weights: jax.Array
    lags: int = eqx.field(static=True)
    tick: float = eqx.field(static=True)

    def start(self, history):
        return history.coefficients[-self.lags :]

    def step(self, state, dt, inputs, parameters):
        inputs = jnp.zeros(0) if inputs is None else inputs
        known = features(state.ravel(), inputs, parameters)
        return jnp.vstack([state[1:], known @ self.weights])

    def observe(self, state):
        return state[-1]


def features(past, inputs, parameters):
    known = jnp.concatenate([past, inputs], axis=-1)
    return known if parameters is None else jnp.concatenate([known, parameters[0] * known], -1)


@dataclass(frozen=True)
class Regress(dv.Recipe):
    lags: int = 1
    ridges: tuple = (10.0, 1e-3, 1e-9)
    # Names that the search might have wanted for itself.
    size: int = 0

    def fit(self, runs):
        known, later = [], []
        for run in runs:
            a, count = run.coefficients, len(run.times) - self.lags
            past = np.hstack([a[k : k + count] for k in range(self.lags)])
            inputs = np.zeros((count, 0)) if run.inputs is None else run.inputs[self.lags :]
            known.append(np.asarray(features(past, inputs, run.parameters)))
            later.append(a[self.lags :])
        x, y, tick = np.vstack(known), np.vstack(later), float(np.diff(runs[0].times)[0])
        solutions = (
            np.linalg.solve(x.T @ x + k * np.eye(x.shape[1]), x.T @ y) for k in self.ridges
        )
        return [Autoregression(weights, self.lags, tick) for weights in solutions]


@dataclass(frozen=True)
class Changed(dv.Recipe):
    change: object

    def fit(self, runs):
        return self.change(Regress().fit(runs), runs)


def circle(times, turn=1.3):
    return np.sin(np.linspace(0, 6, 20) - turn * times[:, None])


def seen(noise=0.002):
    return dv.Snapshots(with_noise(circle(TIMES[:200]), noise), TIMES[:200])


@pytest.fixture(scope="module")
def mine():
    return dv.fit(seen(), r=2, recipes=[Regress()])


def test_it_gets_the_table_the_verdict_a_band_and_members(mine):
    later, truth = TIMES[200:], circle(TIMES[200:])
    assert [(row.recipe, row.fate) for row in mine.selection.table] == [("Regress", "chosen")]
    assert mine.trust.verdict == "good"
    assert mine.memory is None
    assert "Regress" in str(mine)
    assert relative(mine.forecast(later), truth) < 0.01
    low, high = mine.band(later)
    assert np.mean((low <= truth) & (truth <= high)) > 0.75
    assert 0 < mine.sample(later, 8).std(axis=0).mean() < 0.01


def test_it_is_saved_without_code_and_opens_where_its_class_is_known(mine, tmp_path):
    mine.save(tmp_path / "rom.h5")
    loaded = dv.load(tmp_path / "rom.h5")
    assert isinstance(loaded.dynamics.map, Autoregression)
    np.testing.assert_array_equal(loaded.forecast(TIMES[200:]), mine.forecast(TIMES[200:]))
    assert str(loaded) == str(mine)


def test_it_is_shown_the_history_that_it_reads_and_its_inputs():
    rom, test = dv.fit(rung(300, 0), recipes=[Regress(1), Regress(2, (1e-12,))]), rung(80, 1)
    assert rom.memory.duration == 0.5
    weights = np.asarray(rom.dynamics.map.weights)[:, 0]
    found = rom.forecast(test.times[40:], after=test.between(stop=19.5), inputs=test.inputs[40:])
    a = list(rom.project(test.states[38:40])[:, 0])
    for push in test.inputs[40:, 0]:
        a.append(np.array([*a[-2:], push]) @ weights)
    np.testing.assert_allclose(rom.project(found)[:, 0], a[2:], atol=1e-10)


def test_it_gets_the_parameters_as_they_were_given():
    def decay(factor):
        return dv.Snapshots(
            factor ** np.arange(30.0)[:, None] * [1, 2], np.arange(30), parameters=factor
        )

    rom = dv.fit(list(map(decay, (0.8, 0.85, 0.9, 0.95))), r=1, center=False, recipes=[Regress()])
    found = rom.predict([1.0, 2.0], np.arange(30), parameters=0.875)
    assert relative(found, decay(0.875).states) < 1e-6


def test_it_meets_the_defaults_and_wins_only_if_it_is_better():
    """A quadratic model of the state cannot follow one sensor, and is exact with two."""
    for r, wins in ((1, True), (2, False)):
        data = dv.Snapshots(circle(TIMES[:200])[:, :r], TIMES[:200])
        rom = dv.fit(data, r=r, center=False, recipes=[*dv.default_recipes(), Regress(2)])
        fates = {row.recipe: row.fate for row in rom.selection.table}
        assert "linear, rates" in fates
        assert (fates["Regress"] == "chosen") == wins == ("Regress" in rom.selection.describe())


def test_the_default_recipes_are_the_default(problem, rom):
    again = dv.select(problem, horizon=1.0, budget=200, recipes=dv.default_recipes())
    assert str(again.selection.table) == str(rom.selection.table)
    assert all(isinstance(recipe, dv.Recipe) for recipe in dv.default_recipes())


def test_r_is_chosen_for_it():
    rom = dv.fit(dv.Snapshots(wave(TIMES[:200]), TIMES[:200]), recipes=[Regress()], trust=False)
    assert relative(rom.forecast(TIMES[200:]), wave(TIMES[200:])) < 1e-3


def test_a_named_score_is_what_a_user_measures():
    data = seen(0.02)
    rom = dv.fit(data, r=2, recipes=[Regress()], score=dv.TrajectoryError(), trust=False)
    truth = rom.project(data.states)
    misses = np.asarray(rom.integrate(truth[0], data.times)) - truth
    assert rom.selection.error == pytest.approx(np.sqrt(np.mean(np.sum(misses**2, axis=1))))


def test_candidates_may_come_stacked_or_alone(mine):
    def stack(candidates, runs):
        return jax.tree.map(lambda *x: np.stack(x), *candidates)

    for change in (stack, lambda candidates, runs: candidates[mine.selection.index]):
        rom = dv.fit(seen(), r=2, recipes=Changed(change), trust=False)
        np.testing.assert_allclose(rom.forecast(TIMES[200:]), mine.forecast(TIMES[200:]))


def test_a_recipe_cannot_change_the_data(mine):
    def scribble(candidates, runs):
        for run in runs:
            run.coefficients[:] = 0
        return candidates

    rom = dv.fit(seen(), r=2, recipes=[Changed(scribble)], trust=False)
    assert rom.selection.error == mine.selection.error


class Turning(dv.Dynamics):
    """da/dt = matrix a, in steps of any length."""

    matrix: jax.Array
    tick = None

    def start(self, history):
        return history.coefficients[-1]

    def step(self, state, dt, inputs, parameters):
        return (
            sum(
                np.prod(1 / np.arange(1, n + 1)) * dt**n * jnp.linalg.matrix_power(self.matrix, n)
                for n in range(6)
            )
            @ state
        )

    def observe(self, state):
        return state


def test_dynamics_with_no_tick_step_to_any_time():
    def with_rates(candidates, runs):
        a, rates = (
            np.vstack([getattr(x, name) for x in runs]) for name in ("coefficients", "rates")
        )
        return [Turning(np.linalg.lstsq(a, rates)[0].T)]

    rom, later = dv.fit(seen(0), r=2, recipes=[Changed(with_rates)]), np.array([39.93, 41.0, 60.07])
    assert relative(rom.forecast(later), circle(later)) < 1e-3
    assert abs(rom.linearise().eigenvalues[0].imag) == pytest.approx(1.3, abs=1e-3)


def test_if_all_blow_up_the_least_bad_is_returned_with_a_warning():
    def magnify(candidates, runs):
        return [eqx.tree_at(lambda x: x.weights, x, 1.03 * x.weights) for x in candidates[1:]]

    with pytest.warns(dv.FitWarning, match="other recipes"):
        rom = dv.fit(seen(), r=2, recipes=[Changed(magnify)])
    assert rom.trust.verdict == "useless"


class InNumPy(Autoregression):
    def step(self, state, dt, inputs, parameters):
        return np.asarray(state) @ self.weights


class Growing(Autoregression):
    def step(self, state, dt, inputs, parameters):
        return jnp.vstack([state, state])


class Hiding(Autoregression):
    def observe(self, state):
        return state


def as_kind(kind, tick=0.2):
    return Changed(lambda found, runs: [kind(found[0].weights, 1, tick)])


@pytest.mark.parametrize(
    ("recipes", "message"),
    [
        ([], "empty"),
        ([Regress], "instances"),
        ([Changed(lambda *_: [])], "at least one"),
        ([Changed(lambda found, _: [x.weights for x in found])], "dv.Dynamics"),
        ([as_kind(InNumPy)], "cannot trace its step"),
        ([as_kind(Growing)], "keep the state's form"),
        ([as_kind(Hiding)], "observe must give the 2"),
        ([as_kind(Autoregression, -1.0)], "tick"),
        ([Changed(lambda x, runs: x[: 3 if len(runs[0].times) == 140 else 1])], "more candidates"),
    ],
)
def test_a_faulty_recipe_is_told_what_is_wrong(recipes, message):
    with pytest.raises(dv.InputError, match=message):
        dv.fit(seen(), r=2, recipes=recipes)


class Unhurried(Autoregression):
    """A map whose author forgot to give its tick."""


def test_a_step_that_ignores_its_length_needs_a_tick():
    with pytest.raises(dv.InputError, match="dt = 0"):
        dv.fit(seen(), r=2, recipes=[as_kind(Unhurried, None)])


def test_families_need_the_closures():
    with pytest.raises(dv.InputError, match="default_recipes"):
        dv.fit(seen(), r=2, recipes=[Regress()], families=dv.Linear())


def test_a_class_that_steps_differently_does_not_open_the_file(mine, tmp_path, monkeypatch):
    mine.save(tmp_path / "rom.h5")
    step = Autoregression.step
    monkeypatch.setattr(Autoregression, "step", lambda *arguments: 0.999 * step(*arguments))
    with pytest.raises(dv.InputError, match="does not step as"):
        dv.load(tmp_path / "rom.h5")


def test_an_edited_static_field_loses_the_verdict(mine):
    edited = eqx.tree_at(lambda m: m.dynamics.map, mine, replace(mine.dynamics.map, lags=2))
    assert edited.trust.verdict == "unknown"
    assert copy.deepcopy(mine).trust.verdict == jax.device_put(mine).trust.verdict == "good"


class Diagonal(dv.Dynamics):
    factors: jax.Array
    modes: jax.Array
    tick: float = eqx.field(static=True)

    def start(self, history):
        return history.coefficients[-1] @ self.modes

    def step(self, state, dt, inputs, parameters):
        return state * self.factors

    def observe(self, state):
        return (state @ jnp.linalg.inv(self.modes)).real


def test_a_complex_state_is_filtered_and_linearised():
    recipe = Changed(lambda found, _: [Diagonal(*np.linalg.eig(found[-1].weights), 0.2)])
    rom, later = dv.fit(seen(), r=2, center=False, recipes=[recipe]), TIMES[200:230]
    estimate = rom.assimilate(circle(later)[:, :1], later, sensors=[0], noise=1e-3)
    assert relative(estimate.states[-5:], circle(later[-5:])) < 0.01
    assert np.abs(rom.linearise().eigenvalues.imag) == pytest.approx(1.3, abs=1e-3)


def test_traced_calls_in_float32_leave_plain_ones_working(mine):
    rom, later = copy.deepcopy(mine), TIMES[200:]
    calls = [
        lambda u: rom.predict(u, later),
        lambda u: rom.sample(later, 2, after=dv.History(later[:1] - 0.2, rom.project(u)[None])),
        lambda u: rom.observe(rom.step(rom.start(u), 0.2)),
    ]
    with jax.enable_x64(False):
        for call in calls:
            traced = jax.jit(call)
            single, double = traced(circle(later)[0]), call(circle(later)[0])
            assert (single.dtype, double.dtype) == (np.float32, np.float64)
            assert relative(single, double) < 0.02
