"""The mathematics of design studies, against formulas and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.optimize import approx_fprime

import ddvms_jax as dv
from ddvms_jax.coordinates.moving.lattice import Axis, Lattice
from ddvms_jax.dynamics.formulas import evaluate
from ddvms_jax.reduction.family import find_formulas
from ddvms_jax.responses.warped import Slide
from ddvms_jax.studies import kriging
from ddvms_jax.studies.runs import Runs

POINTS = np.random.default_rng(0).uniform(1, 5, (12, 2))


def test_the_weights_are_those_of_scipys_gaussian_interpolation():
    process = replace(kriging.make_plain_process(POINTS), smooth=True, nugget=1e-6)
    cases = POINTS[:4] + 0.3
    options = {"kernel": "gaussian", "epsilon": 0.5**0.5, "degree": 0, "smoothing": 1e-6}
    expected = RBFInterpolator(process.place(POINTS), np.eye(12), **options)(process.place(cases))
    np.testing.assert_allclose(process.weigh(cases), expected, atol=1e-6)


@pytest.mark.parametrize("smooth", [True, False])
def test_closed_forms_equal_a_fit_without_the_run(smooth):
    process = replace(kriging.make_plain_process(POINTS), smooth=smooth, trend=0.3, nugget=1e-4)
    for run, point in enumerate(POINTS):
        without = process.seeing(np.arange(12) != run)
        np.testing.assert_allclose(process.weigh_others()[run], without.weigh(point), atol=1e-7)
        assert without.measure_variance(point) == pytest.approx(1 / process.precision[run, run])


def test_the_likelihoods_gradient_is_that_of_its_value(monkeypatch):
    errors = []

    def check(measure, x, **_):
        x = np.r_[x[:2] - 0.4, 0.3, -0.5, -1, -4]
        errors.append(abs(measure(x)[1] - approx_fprime(x, lambda y: measure(y)[0], 1e-6)).max())
        return type("Result", (), {"x": x, "fun": 0})

    monkeypatch.setattr(kriging, "minimize", check)
    kriging.fit_process(POINTS, np.sin(POINTS))
    assert len(errors) == 4
    assert max(errors) < 1e-2


def test_the_process_finds_a_logarithm_and_a_parameter_that_does_not_matter():
    points = np.c_[np.geomspace(1, 1000, 12), POINTS[:, 1]]
    process = kriging.fit_process(points, np.sin(np.log(points[:, :1])))
    assert abs(process.scale.powers[0]) < 0.05
    assert process.lengths[1] > 20 * process.lengths[0]


@pytest.mark.parametrize("slide", [Slide(0, (1, 1)), Slide(1, (4, 1)), Slide(0, (6, 4))], ids=str)
def test_a_push_undoes_a_pull(slide):
    lattice = Lattice((Axis(0, 1 / 79, 80), Axis(0, 1 / 59, 60)))
    x, y = lattice.points
    fields = np.tile(np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.015)[..., None], (3, 1, 1, 1))
    amounts = np.random.default_rng(0).uniform(-0.04, 0.04, (3, slide.size))
    pulled = slide.pull(lattice, fields, amounts)
    assert abs(pulled - fields).max() > 0.05
    np.testing.assert_allclose(slide.push(lattice, pulled, amounts), fields, atol=2e-3)


def test_formulas_are_plain_where_they_can_be_and_polynomials_elsewhere():
    points = np.random.default_rng(0).uniform(1, 5, (70, 2))
    a, b = points.T
    formulas, misfit = find_formulas(points, np.c_[2 / a + 1, b / a - 3 / a], 1e-7)
    assert sorted(formulas) == ["(1 / p0) * (p1)", "1 / p0"]
    assert misfit < 1e-12
    formulas, _ = find_formulas(points, np.exp(-4 / a)[:, None], 1e-7)
    seen, new = (
        np.column_stack([1 + 0 * x[:, 0], *(evaluate(f, x) for f in formulas)])
        for x in (points, POINTS)
    )
    found = new @ np.linalg.lstsq(seen, np.exp(-4 / a))[0]
    np.testing.assert_allclose(found, np.exp(-4 / POINTS[:, 0]), atol=1e-5)


def test_runs_keep_their_clock_unless_most_start_far_apart():
    def find_window(starts, stops):
        runs = [
            dv.Snapshots(np.eye(5), np.linspace(*x, 5)) for x in zip(starts, stops, strict=True)
        ]
        return Runs.of(runs, POINTS[:4]).times[[0, -1]].tolist()

    assert find_window([2, 0, 0, 0], [5, 5, 5, 5]) == [0, 5]
    assert find_window([30, 10, 20, 40], [35, 15, 25, 45]) == [10, 15]


def test_runs_that_differ_only_by_round_off_get_a_plain_process():
    for count in range(3, 13):
        process = kriging.fit_process(POINTS[:count], np.tile([0.1, 0.7], (count, 1)))
        assert process.weigh(POINTS[0] + 0.1).sum() == pytest.approx(1)
