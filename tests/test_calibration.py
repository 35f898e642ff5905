from dataclasses import replace

import numpy as np
import pytest
from helpers import lorenz96, random_operators, with_equation
from scipy.integrate import solve_ivp

import ddvms_jax as dv
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.model import galerkin_model
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.recipes.closures.families import choose_families
from ddvms_jax.reduction.problem import Run
from ddvms_jax.search.options import Options
from ddvms_jax.search.sampling import sampling_error
from ddvms_jax.training.calibration import calibrate_if_asked
from ddvms_jax.training.statistics import Correction, run_members

TIMES = np.linspace(10, 160, 3001)


@pytest.fixture(scope="module")
def chaos():
    start = 8 + np.sin(np.arange(7.0))
    run = solve_ivp(lambda _, u: lorenz96(u), (0, 160), start, t_eval=TIMES, rtol=1e-7)
    return dv.Snapshots(run.y.T, TIMES)


def galerkin(snapshots, forcing):
    problem = dv.reduce(snapshots, lambda u: lorenz96(u, forcing), dv.pod(snapshots, 7))
    return dv.select(problem, closure="none", bounded=False), problem


def test_the_moments_of_an_ensemble_are_those_of_each_member_alone():
    operators, random = random_operators(0, 3, 0.1), np.random.default_rng(0)
    starts, constant, growth = 0.1 * random.standard_normal((3, 2, 3))
    times = np.linspace(0, 1, 1501)
    terms, run = Correction(constant, growth), Run(times, *np.zeros((2, 1501, 3)))
    dynamics = Equation(galerkin_model(operators), Scheme(as_stepper("rk4"), 1.0)).at(None)
    means, variances = run_members(dynamics, terms, starts, run, 3)
    for k, start in enumerate(starts):

        def rate(_, a, k=k):
            return operators(a) + constant[k] + growth[k] * a

        path = solve_ivp(rate, (0, 1), start, t_eval=times, rtol=1e-11, atol=1e-13).y.T[1:]
        np.testing.assert_allclose(means[k], path.reshape(3, -1, 3).mean(axis=1), atol=1e-9)
        np.testing.assert_allclose(variances[k], path.var(axis=0), rtol=1e-6)


def test_the_sampling_error_is_that_of_a_known_process():
    kicks = np.random.default_rng(0).standard_normal((400, 200))
    # Each value is held for 25 steps, so there are 400 independent ones.
    assert sampling_error(kicks.repeat(25, axis=0)) == pytest.approx(np.sqrt(200 / 400), rel=0.05)


@pytest.mark.sweep
def test_calibration_repairs_the_statistics_of_a_wrong_forcing(chaos, tmp_path):
    wrong, problem = galerkin(chaos, 6.0)
    dv.refine(wrong, problem, method="statistics").save(tmp_path / "rom.h5")
    better, long = dv.load(tmp_path / "rom.h5"), np.arange(0, 1000, 0.1)
    before, after = (rom.predict(chaos.states[-1], long) for rom in (wrong, better))
    assert before.var() < 0.75 * chaos.states.var()
    assert after.var() == pytest.approx(chaos.states.var(), rel=0.1)
    assert after.mean() == pytest.approx(chaos.states.mean(), rel=0.05)
    assert "Calibration took" in str(better)


def test_a_fit_is_calibrated_only_if_its_score_asks_and_its_form_allows(chaos):
    wrong, problem = galerkin(chaos, 6.0)
    wrong, score = (
        replace(wrong, selection=replace(wrong.selection, closure="2s")),
        dv.TimeAverage(),
    )
    for options in (
        Options(),
        Options(score=dv.HeldBackTail()),
        Options(score=score, families=dv.Linear()),
    ):
        assert calibrate_if_asked(wrong, problem, options) is wrong
    assert "Calibration took" in str(calibrate_if_asked(wrong, problem, Options(score=score)))


def test_a_model_that_always_blows_up_comes_back_unchanged(chaos):
    rom, problem = galerkin(chaos, 8.0)
    closure = replace(rom.model.closure, linear=30 * np.eye(7))
    wild = with_equation(rom, model=rom.model.with_closure(closure))
    refined = dv.refine(wild, problem.between(stop=30), method="statistics")
    assert refined.model is wild.model
    assert "nothing was changed" in refined.selection.notes[-1]


def test_averages_of_chaos_get_only_closures_that_conserve_energy_if_the_equation_does(chaos):
    def forms(rate, data=chaos, score=dv.TimeAverage()):  # noqa: B008
        problem = dv.reduce(data, rate, dv.pod(data, 5, center=True))
        large, _ = choose_families(problem, Options(score=score), [], Scheme(as_stepper("rk4"), 1))
        return {type(x.form) for x in large}

    assert forms(lorenz96) == {dv.Conserving}
    for others in (
        forms(lambda u: lorenz96(u) - 0.1 * u**2),
        forms(None),
        forms(lorenz96, score=None),
        forms(lorenz96, data=chaos.between(stop=11)),
    ):
        assert others == {dv.Linear, dv.Quadratic, dv.Conserving}


def test_an_average_needs_its_method(rom, problem):
    with pytest.raises(dv.InputError, match="statistics"):
        dv.refine(rom, problem, average=dv.TimeAverage())
