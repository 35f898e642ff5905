from dataclasses import replace

import numpy as np
import pytest
from helpers import lorenz96, rms_error
from scipy.integrate import solve_ivp

import ddvms_jax as dv
from ddvms_jax.cases import get_case, prepare
from ddvms_jax.cases.study import Study
from fom.burgers import Burgers


def test_a_blind_forecast_beats_galerkin_and_stays_bounded(solver, snapshots):
    training, future = snapshots.between(stop=0.7), snapshots.between(0.7)
    rom = dv.fit(training, solver, r=4)
    test = dv.reduce(future, solver, rom.basis)
    galerkin = dv.fit(training, solver, r=4, closure="none", bounded=False)
    assert rms_error(rom, test) < rms_error(galerkin, test) / 2
    assert rom.selection.horizon == pytest.approx(1.4)
    path = rom.integrate(rom.project(training.states[0]), np.linspace(0, 1.4, 281))
    assert np.linalg.norm(path, axis=1).max() <= rom.selection.norm_limit
    for text in (str(rom), rom._repr_html_()):
        assert all(word in text for word in ("held-back", "Galerkin", "t = 1.4", "closure"))


def test_noise_in_the_test_window_leaves_the_default_model_identical(snapshots, tmp_path):
    case, closures = get_case("burgers"), {}
    settings = replace(case.settings, resolution=128, spacing=0.005)
    for noisy in (False, True):
        states = snapshots.states.copy()
        if noisy:
            states[141:] = np.random.default_rng(0).standard_normal(states[141:].shape)
        data = prepare.reduce_run(
            case,
            [settings],
            Burgers(5e-3, 128),
            dv.Snapshots(states, snapshots.times),
            case.regimes["predictive"],
            [4],
        )
        for protocol in ("default", "paper"):
            _, models = Study(case, data, "predictive", protocol).run([4], refined=False)
            closures[protocol, noisy] = models[4]["3s"].model.closure.weights()
    np.testing.assert_array_equal(closures["default", False], closures["default", True])
    assert not np.array_equal(closures["paper", False], closures["paper", True])


def test_an_unbounded_candidate_cannot_win_however_well_it_scores(problem):
    options = {"families": dv.Family(dv.Quadratic(), dv.TruncatedSVD()), "closure": "2s"}
    options |= {"score": dv.TrajectoryError(), "horizon": 3.0}
    free, checked = (dv.select(problem, bounded=b, **options).selection for b in (False, True))
    assert checked.candidates.counts()["unbounded"] > 0
    assert checked.error > free.error


def test_no_acceptable_candidate_is_said_with_what_to_try():
    times = np.linspace(0, 1, 30)
    exploding = dv.Snapshots(1 / (np.array([1.2, 1.5]) - times[:, None]), times)
    with pytest.warns(dv.FitWarning, match="No candidate.*Try"):
        rom = dv.fit(exploding, lambda u: u**2, r=2, horizon=9.0)
    assert not rom.selection.acceptable
    assert "NO" in str(rom)


@pytest.mark.sweep
def test_chaos_is_recognised_and_gets_a_statistical_score(rom):
    times = np.linspace(10, 70, 1201)
    start = 8 + np.sin(np.arange(8.0))
    states = solve_ivp(lambda t, u: lorenz96(u), (0, 70), start, t_eval=times, rtol=1e-7).y.T
    model = dv.fit(dv.Snapshots(states, times), lorenz96, r=7, center=True, closure="2s")
    assert "looks chaotic" in str(model)
    assert "chaotic" not in str(rom)
    prediction = model.predict(states[-1], times + 60)
    assert prediction.std() == pytest.approx(states.std(), rel=0.25)


def test_several_uneven_trajectories_of_different_lengths(solver):
    runs = []
    for height, count, until in ((0.9, 120, 1.0), (1.1, 70, 0.8), (1.0, 90, 0.8)):
        times = until * np.linspace(0, 1, count) ** 1.3
        start = Burgers(5e-3, 128, height * solver.initial, dt=2e-3)
        runs.append(dv.Snapshots(start.solve(times), times))
    rom = dv.fit(runs[:2], solver, r=4, horizon=0.8, budget=100)
    both = [dv.reduce(run, solver, rom.basis) for run in runs]
    pooled = np.sqrt((120 * rms_error(rom, both[0]) ** 2 + 70 * rms_error(rom, both[1]) ** 2) / 190)
    assert rom.selection.error == pytest.approx(pooled, rel=1e-8)
    assert rms_error(rom, both[2]) < rom.selection.galerkin_error / 3


def test_the_default_fit_does_not_depend_on_the_units(solver, snapshots):
    def system(size):
        return dv.Assembled(
            mass=solver.mass,
            linear=np.array([solver.residual(u) - solver.bilinear(u, u) for u in np.eye(127)]),
            bilinear=lambda wind, u: solver.bilinear(wind, u) / size,
        )

    errors = [
        dv.fit(
            dv.Snapshots(size * snapshots.states, snapshots.times), system(size), r=4
        ).selection.error
        / size
        for size in (1.0, 1e4)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-5)
