from dataclasses import replace

import numpy as np
import pytest
from helpers import slow

import ddvms_jax as dv
from ddvms_jax.cases import CASES, get_case, prepare
from ddvms_jax.cases.published import published_errors
from ddvms_jax.cases.qge import count_gyres
from ddvms_jax.cases.run import run_case
from ddvms_jax.cases.study import Study
from ddvms_jax.search.sampling import sampling_error
from fom.burgers import Burgers


def study(name, regime, protocol, ranks):
    case = get_case(name)
    return Study(case, prepare.reduced_data(case, case.regimes[regime], ranks), regime, protocol)


def ratios(results):
    """Measured over published, by (r, model)."""
    return {(result.r, result.model): result.error / result.published for result in results}


@pytest.mark.parametrize("regime", ["reconstructive", *slow("cross-validation", "predictive")])
def test_burgers_reproduces_the_paper(regime):
    results, _ = study("burgers", regime, "paper", [3, 7]).run([3, 7], refined=False)
    for (_, model), ratio in ratios(results).items():
        assert abs(ratio - 1) < 0.005 if model == "galerkin" else ratio <= 1.03
    assert {result.selected_on for result in results} == {None, "test"}


def test_burgers_reproduces_the_fixed_tolerance_tables():
    results = study("burgers", "reconstructive", "paper", [3]).fixed_tolerances([3])
    assert len(results) == 7 * 3
    for result in results:
        misprint = (result.fixed, result.tolerance) == ("large", 1.0)
        if result.model == "2s" and not misprint:
            assert result.error == pytest.approx(result.published, rel=0.02)


@pytest.mark.sweep
def test_burgers_defaults_beat_the_paper():
    found = ratios(study("burgers", "reconstructive", "default", [3, 7]).run([3, 7], False)[0])
    assert found[3, "3s"] <= 1 / 3
    assert found[7, "3s"] <= 1 / 25
    found = ratios(study("burgers", "predictive", "default", [3, 7]).run([3, 7], False)[0])
    assert max(found[3, "3s"], found[7, "3s"]) <= 2


def test_the_error_of_the_full_state_is_the_distance_to_the_solvers_own_field():
    found, solver = study("burgers", "predictive", "default", [3]), Burgers()
    rom = dv.select(found.training(3), closure="none", bounded=False)
    states, modes = np.asarray(solver.solve(found.data.times)), found.data.extras["modes"][:, :3]
    misses = found.paths({"rom": rom})["rom"] @ modes.T - states[700:]
    direct = np.sqrt(np.sum(misses.T * (solver.mass @ misses.T), axis=0))
    np.testing.assert_allclose(found.full_errors(3, {"rom": rom})["rom"], direct, rtol=1e-8)
    estimated = replace(found.data, extras={}).floor(3, (0, 0.7))
    assert np.mean(estimated**2) == pytest.approx(np.mean(found.data.floor(3, (0, 0.7)) ** 2))


def test_the_cylinder_runs_from_its_bundled_data(tmp_path):
    galerkin, two, three = run_case("cylinder-re100", tmp_path, "cross-validation", "paper", [4])
    assert galerkin.error == pytest.approx(galerkin.published, rel=0.25)
    assert three.error <= two.error <= galerkin.error / 10
    assert (tmp_path / "report.html").read_text().count("<figure>") == 9


@pytest.mark.sweep
def test_an_example_gives_a_blind_forecast_that_does_not_drift():
    example = dv.Example("cylinder-re100", 6, "cross-validation")
    galerkin = dv.select(example.training, closure="none", bounded=False, **example.options)
    rom = dv.select(example.training, **example.options)
    assert example.error(rom) < example.error(galerkin) / 10
    assert rom.predict(example.test.coefficients[0], example.test.times).shape == (5001, 6)
    with pytest.raises(dv.InputError, match="test data"):
        dv.select(example.test)


@pytest.mark.sweep
def test_the_ocean_keeps_its_four_gyres(tmp_path):
    _, _, three = run_case("qge", tmp_path, ranks=[10])
    assert three.gyres == 4
    assert three.range[0] < three.error < three.range[1]
    assert three.error <= 0.2


def test_the_oceans_mean_flow_agrees_with_the_published_field():
    extras = study("qge", "reconstructive", "default", [10]).data.extras
    assert count_gyres(extras["streams"][-1]) == 4
    assert extras["stream_products"][-1, -1] == pytest.approx(1.86, rel=0.1)
    assert extras["energy_products"][-1, -1] / 2 == pytest.approx(45.5, rel=0.1)


def test_the_oceans_energy_has_settled_in_each_run():
    data = study("qge", "reconstructive", "default", [10]).data
    times = data.times[:: data.settings["stride"]]
    for energy in np.split(
        data.extras["kinetic_energy"], times.searchsorted(data.settings["seams"])
    ):
        early, late = np.array_split(energy[:, None], 2)
        assert abs(early.mean() - late.mean()) < 3 * np.hypot(*map(sampling_error, (early, late)))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.bundled])
def test_bundled_data_covers_every_published_row(name):
    case = get_case(name)
    rows = {(regime, r) for c, regime, _, _, r, _ in published_errors() if c == name}
    assert rows == {(regime, r) for regime in case.regimes for r in case.ranks}
    for protocol in ("default", "paper"):
        bundled = study(name, "reconstructive", protocol, case.ranks)
        assert all(np.isfinite(bundled.training(r).targets).all() for r in case.ranks)
    assert bundled.data.settings["resolution"] == {"qge": 257}.get(name, case.settings.resolution)


@pytest.mark.sweep
def test_runs_that_share_a_window_reduce_as_the_whole_run_does(tmp_path):
    case = get_case("burgers")

    def run(start, until, resolution=64):
        path = tmp_path / f"from {start} at {resolution}.h5".replace("0.", "0_")
        settings = replace(case.settings, resolution=resolution, start=start, until=until)
        prepare.simulate(case, settings, path)
        return path

    def reduced(*paths):
        return prepare.reduced_data(case, case.regimes["reconstructive"], [3], paths)

    whole = reduced(run(0, 1))
    early, late = run(0, 0.4), run(0.401, 1)
    joined = reduced(late, early)
    np.testing.assert_allclose(joined.times, whole.times)
    # The later run is spun up in other steps, so the two differ by the error of time stepping.
    np.testing.assert_allclose(joined.coefficients, whole.coefficients, atol=1e-5)
    assert joined.settings["seams"] == [0.401]
    with pytest.raises(dv.InputError, match=r"--start 0\.401"):
        reduced(early, run(0.99, 1))
    with pytest.raises(dv.InputError, match="differ in resolution"):
        reduced(early, run(0.401, 0.41, 32))


def test_bundled_data_stays_small():
    assert sum(path.stat().st_size for path in prepare.BUNDLED.iterdir()) < 15e6


def test_an_example_has_no_modes_to_decode_into():
    example = dv.Example("cylinder-re100", 4)
    rom = dv.select(example.training, model="auto", closure="2s", families=dv.Linear())
    assert rom.coordinates is rom.basis
    assert rom.forecast(example.training.times[-1] + np.arange(2.0)).shape == (2, 4)
