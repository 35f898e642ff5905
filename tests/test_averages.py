"""Averages of the leading regressions."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.dynamics.memory.means import MeanPath, MeanStep
from ddvms_jax.dynamics.memory.nonlinear import Straight
from ddvms_jax.dynamics.memory.regressed import Lagged
from ddvms_jax.dynamics.memory.sampling import Clock
from ddvms_jax.recipes.memory import menu
from ddvms_jax.recipes.memory.curves import Powers
from ddvms_jax.recipes.memory.lags import Lags
from ddvms_jax.recipes.memory.leaders import Leader, average_paths, average_steps
from ddvms_jax.recipes.memory.methods import OneStep, StableModes
from ddvms_jax.recipes.memory.modes import HiddenModes
from ddvms_jax.search.scorer import Finalist
from ddvms_jax.search.search import Search


@given(st.integers(0, 999), st.lists(st.integers(1, 5), min_size=2, max_size=4))
def test_a_committee_of_autoregressions_is_the_autoregression_with_their_mean_weights(
    seed, lengths
):
    random = np.random.default_rng(seed)
    shares, past, inputs = random.dirichlet(np.ones(len(lengths))), random.normal(size=(5, 2)), []
    weights = [random.normal(size=(2 * n + 2, 1)) / 4 for n in lengths]
    members = [Lagged(len(w) // 2 - 1, np.empty((len(w), 0)), Straight(), w) for w in weights]
    mean = shares @ [np.pad(w[:, 0], (12 - len(w), 0)) for w in weights]
    mean_step, inputs = MeanStep(tuple(members), shares), random.normal(size=(8, 1))
    recent = past[-mean_step.length :]
    state = mean_step.start(dv.History(np.empty(0), recent[:, :1], recent[:, 1:]))
    for v in inputs:
        state = mean_step.step(state, 1.0, v, None)
        past = np.vstack([past, [past[-1, 0] + mean @ [*past[-5:].ravel(), *v, 1], *v]])
        np.testing.assert_allclose(mean_step.observe(state), past[-1, :1], 1e-9, 1e-12)


def test_a_mean_path_is_the_mean_of_the_paths():
    random = np.random.default_rng(0)
    past, shares = random.normal(size=(3, 1)), np.array([0.3, 0.7])
    weights = [random.normal(size=(n + 1, 1)) / 3 for n in (3, 2)]
    members = [Lagged(len(w) - 1, np.empty((len(w), 0)), Straight(), w) for w in weights]

    def follow(dynamics):
        state = dynamics.start(dv.History(np.arange(3.0), past).last(dynamics.length))
        return [dynamics.observe(state := dynamics.step(state, 1.0, None, None))[0] for _ in past]

    expected = shares @ list(map(follow, members))
    np.testing.assert_allclose(follow(MeanPath(tuple(members), shares)), expected)


def test_an_average_is_of_unlike_peers_and_rests_on_one_that_is_bounded():
    cubic, quintic, far = (OneStep(Lags(4, Powers(n), latest=2), 1e-6) for n in (3, 5, 2))
    short, linear = OneStep(Lags(4), 1e-6), OneStep(Lags(16), 1e-6)
    hidden, long = StableModes(HiddenModes(8, 4)), OneStep(Lags(64, Powers(3), latest=1), 1e-6)
    rows = [(cubic, 0.5, False), (hidden, 0.6, True), (linear, 1.0, True), (short, 1.0, None)]
    rows += [(long, 1.0, True), (quintic, 1.0, None), (far, 2.5, True)]
    clock = Clock(1.0, 2.5, 0, None)
    leaders = [Leader(None, clock, x, error, Finalist(None, [], ok)) for x, error, ok in rows]
    (steps,) = average_steps(leaders)
    (paths,) = average_paths(leaders, lambda x: x.bounded is not False)
    cautious, *_, plain = steps.recipe.methods
    assert plain.members == (linear, cubic, quintic)
    np.testing.assert_allclose(plain.shares, np.array([1, 4, 1]) / 6)
    assert cautious.shares[0] > 0.7
    assert sum(cautious.shares) == pytest.approx(1)
    assert paths.recipe.methods[0].members == (hidden, quintic)
    assert average_steps(leaders[:2]) == []


def ring_down(count):
    """A stiffening spring, seen by one sensor with a little noise."""
    y = [1.0, 1.0]
    while len(y) < count:
        y.append(1.86 * y[-1] - 0.985 * y[-2] - 0.1 * y[-1] ** 3)
    return np.array(y)[:, None] + 2e-3 * np.random.default_rng(0).standard_normal((count, 1))


@pytest.mark.sweep
@pytest.mark.parametrize(("kind", "other"), [(MeanStep, "paths"), (MeanPath, "steps")])
def test_an_average_has_all_the_tools(kind, other, tmp_path, monkeypatch):
    shapes = [Lags(4), *(Lags(n, Powers(3), latest=k) for n, k in ((4, 2), (8, 1), (6, 3)))]
    monkeypatch.setattr(menu._Setting, "list_cheap", lambda setting: setting._regress(shapes))
    monkeypatch.setattr(menu, "PLACES", {x: menu.PLACES[x] for x in (menu.CHEAP, menu.AVERAGES)})
    monkeypatch.setattr(menu, f"average_{other}", lambda *_: [])
    u, times = ring_down(260), np.arange(260.0)
    rom = dv.fit(dv.Snapshots(u[:220], times[:220]))
    assert isinstance(rom.memory.map, kind)
    assert relative(rom.forecast(times[220:]), u[220:]) < 0.1
    after = dv.History(times[:220], rom.project(u[:220]))
    traced = jax.jit(lambda a: rom.forecast(times[220:], after=after._replace(coefficients=a)))
    expected = rom.forecast(times[220:], after=after)
    np.testing.assert_allclose(traced(after.coefficients), expected, atol=1e-6)
    assert relative(rom.assimilate(u[:90], times[:90], noise=2e-3).states[70:], u[70:90]) < 0.05
    assert np.isfinite(rom.linearise().eigenvalues).any()
    dv.export(rom, tmp_path / "model.c")
    better = dv.refine(rom, dv.Snapshots(u[:220], times[:220]), steps=3)
    np.testing.assert_array_equal(better.memory.map.shares, rom.memory.map.shares)
    assert relative(better.forecast(times[220:]), u[220:]) < 0.1


@pytest.mark.parametrize(("error", "wins"), [(0.9, True), (0.99, False), (1.1, False)])
def test_an_average_wins_where_it_is_visibly_the_best_however_the_folds_scatter(error, wins):
    def enter(size, errors, is_average):
        candidate = SimpleNamespace(size=size, recipe=SimpleNamespace(is_average=is_average))
        return Finalist(candidate, errors)

    problem, check = SimpleNamespace(spread=1.0), SimpleNamespace(limit=lambda _: 9.0)
    scatter = error * np.array([0.6, 0.6, 1 / 0.6, 0.7, 1 / 0.7])
    finalists = [enter(1, [1.0] * 5, False), enter(2, scatter.tolist(), True)]
    assert Search([], [problem], None, check, None)._rule(finalists).chosen == wins
