import matplotlib.pyplot as plt
import numpy as np
import pytest

import ddvms_jax as dv


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_each_plot_draws_on_the_given_axes_and_labels_them(rom, problem, snapshots):
    t, a = problem.times, problem.coefficients
    paths = {"FOM": a, "3S": 1.1 * a, "$\\mine{$": np.full_like(a, np.inf)}
    square = dv.Mesh.grid(np.arange(4.0), np.arange(3.0))
    for function, *arguments in [
        (dv.plot.spectrum, rom.basis),
        (dv.plot.modes, rom.basis),
        (dv.plot.landscape, rom),
        (dv.plot.coefficients, t, paths),
        (dv.plot.energy, t, paths),
        (dv.plot.error, t, a, paths),
        (dv.plot.closure, problem, {"3S": rom}),
        (dv.plot.frequencies, t, {"FOM": a[:, 0]}),
        (dv.plot.space_time, t, snapshots.states, snapshots.mesh),
        (dv.plot.field, snapshots.states[9]),
        (dv.plot.field, np.eye(3)),
        (dv.plot.field, np.ones((4, 3, 2)), square),
    ]:
        figure, ax = plt.subplots()
        assert function(*arguments, ax=ax) is ax
        figure.canvas.draw()
        assert ax.has_data()
        assert ax.get_xlabel()
        assert ax.get_ylabel()


def test_a_model_keeps_its_colour_and_curves_hold_the_data(problem):
    t, a = problem.times, problem.coefficients
    energy = dv.plot.energy(t, {"Galerkin": a, "3S": a}).lines[1]
    error = dv.plot.error(t, a, {"3S": a + 0.5}).lines[0]
    assert energy.get_color() == error.get_color()
    np.testing.assert_allclose(energy.get_ydata(), np.sum(a**2, axis=1) / 2)
    np.testing.assert_allclose(error.get_ydata(), 1.0)


@pytest.mark.parametrize("shape", [(12,), (4, 3)])
def test_an_animation_has_the_frames_asked_for(shape):
    states = np.random.default_rng(0).random((9, *shape))
    movie = dv.plot.animation(np.arange(9), {"FOM": states, "3S": states}, frames=3)
    assert movie.to_jshtml().count("data:image/png") == 3
