"""The mathematics of moving frames, against formulas and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator

import ddvms_jax as dv
from ddvms_jax.coordinates.moving.frames import Frame, Frames
from ddvms_jax.coordinates.moving.lattice import Axis, Lattice
from ddvms_jax.coordinates.moving.motions import Bend, Shift, Skew, Stretch, Turn
from ddvms_jax.reduction.moving.sites import find_sites
from ddvms_jax.reduction.moving.survey import Survey

CENTRE = (0.4, 0.6)
MOTIONS = (Shift(0), Shift(1), Turn(CENTRE), Stretch(1, 0.6), Skew(0, 0.4, 0.1))
MOTIONS += (Bend(1, 0, 0.4, 0.5, 3),)
SQUARE = Lattice((Axis(0.0, 1 / 47, 48), Axis(0.0, 1 / 39, 40)))


@pytest.mark.parametrize("seed", range(3))
def test_any_positions_give_a_map_with_an_exact_inverse(seed):
    random, frame = np.random.default_rng(seed), Frame(MOTIONS, CENTRE)
    points, positions = tuple(random.random((2, 1, 50))), random.normal(0, 0.7, (8, len(MOTIONS)))
    placed = frame.place(points, positions)
    assert np.abs(placed[0] - points[0]).max() > 0.1
    for found, given in zip(frame.unplace(placed, positions, SQUARE), points, strict=True):
        np.testing.assert_allclose(found, np.broadcast_to(given, found.shape), atol=1e-8)


@pytest.mark.parametrize("xp", [np, jnp])
def test_interpolation_is_exact_for_quintics_and_wraps_on_a_ring(xp):
    random, lattice = (
        np.random.default_rng(0),
        Lattice((Axis(-1, 0.1, 21), Axis(0, 0.02, 50, True))),
    )
    quintic = np.polynomial.Polynomial(random.normal(size=6))

    def field(x, y):
        return (quintic(x) * np.sin(2 * np.pi * y))[..., None]

    points = random.uniform(-0.7, 0.7, (1, 99)), random.uniform(-3, 3, (1, 99))
    found = lattice.resample(tuple(map(xp.asarray, points)))(field(*lattice.points))
    np.testing.assert_allclose(found, field(*points), atol=1e-7)


def test_gauss_newton_finds_a_turn_and_a_shift_that_a_formula_made():
    def spot(x, y, shift, angle):
        z = (x - CENTRE[0] - shift[0] + 1j * (y - CENTRE[1] - shift[1])) * np.exp(-1j * angle)
        return np.exp(-((z.real / 0.14) ** 2) - (z.imag / 0.08) ** 2)[..., None]

    frames = Frames(SQUARE, (Frame(MOTIONS[:3], CENTRE),), spot(*SQUARE.points, (0, 0), 0)[None])
    seen, both = spot(*SQUARE.points, (0.031, -0.042), 0.3), (np.zeros((1, 3)), np.zeros((1, 0)))
    for _ in range(8):
        both = frames.improve(seen, *both)[:2]
    np.testing.assert_allclose(both[0], [[0.031, -0.042, 0.3]], atol=1e-4)


def test_scattered_points_are_interpolated_as_scipy_does():
    random = np.random.default_rng(0)
    points, u = random.random((600, 2)), random.normal(size=(2, 600))
    sites = find_sites(dv.Snapshots(u, [0, 1], mesh=dv.Mesh(points, [])))
    expected = LinearNDInterpolator(points, u[1])(*sites.lattice.points)[0]
    inside = np.isfinite(expected)
    assert inside.mean() > 0.8
    np.testing.assert_allclose(sites.to_fields(u)[1, ..., 0][inside], expected[inside], atol=1e-9)


@pytest.mark.parametrize(
    ("x", "wave", "count"),
    [
        (np.arange(64) / 64, True, 64),
        (np.linspace(0, 1, 65), True, 64),
        (np.linspace(0, 1, 65), False, None),
    ],
)
def test_the_data_shows_whether_an_axis_is_a_ring(x, wave, count):
    t = np.linspace(0, 2, 60)[:, None]
    u = np.exp(3 * np.cos(2 * np.pi * (x - t))) if wave else np.tanh(20 * (x - t / 2))
    run = dv.Snapshots(u, t.ravel(), mesh=dv.Mesh.grid(x))
    (axis,) = Survey.of(run, find_sites(run)).lens.sites.lattice.axes
    assert (axis.count if axis.ring else None) == count
