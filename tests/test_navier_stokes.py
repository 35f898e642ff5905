import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import orders
from scipy.sparse.linalg import spsolve
from skfem import Basis, BilinearForm, ElementTriP2, Functional, MeshTri
from skfem.helpers import dot, grad

from fom import navier_stokes as ns
from fom.navier_stokes.space import on_both_components, unrefined

VISCOSITY = 0.5


def swirl(point, t, rate):
    def stream(p):
        return jnp.prod(jnp.sin(jnp.pi * p) ** 2) * jnp.cos(rate * t) / 4

    return jax.grad(stream)(point)[::-1] * jnp.array([1, -1])


@jax.jit
def exact(points, t, rate):
    return jax.vmap(swirl, (0, None, None))(points, t, rate)


@jax.jit
def force(points, t, rate):
    def at(p):
        laplacian = jnp.trace(jax.hessian(swirl)(p, t, rate), axis1=1, axis2=2)
        convection = jax.jacfwd(swirl)(p, t, rate) @ swirl(p, t, rate)
        pressure_gradient = jnp.array([2 * p[0], -1.0])
        inertia = jax.jacfwd(swirl, 1)(p, t, rate) + convection
        return inertia - VISCOSITY * laplacian + pressure_gradient

    return jax.vmap(at)(points)


def manufactured_error(refinements, dt, until, rate):
    flow = ns.Flow(
        MeshTri.init_symmetric().refined(refinements),
        VISCOSITY,
        np.zeros_like,
        body_force=lambda x, t: np.asarray(force(x, t, rate)),
    )
    solver = ns.NavierStokes(flow, dt, tolerance=1e-11)
    state = solver.advance(solver.start(lambda x: np.asarray(exact(x, 0.0, rate))), until)
    velocity = solver.observe(state)["states"]
    fine = Basis(solver.space.basis.mesh, ElementTriP2(), intorder=7)

    @Functional
    def squared(w):
        truth = np.asarray(exact(np.reshape(w.x, (2, -1)).T, until, rate)).T.reshape(w.x.shape)
        return (w.ux - truth[0]) ** 2 + (w.uy - truth[1]) ** 2

    return np.sqrt(squared.assemble(fine, ux=velocity[:, 0], uy=velocity[:, 1]))


@pytest.mark.sweep
def test_third_order_in_space():
    errors = [manufactured_error(n, 0.1, 1.0, 0.0) for n in (2, 3, 4)]
    assert orders(errors) == pytest.approx(3, abs=0.35)


def test_second_order_in_time():
    errors = [manufactured_error(4, dt, 0.5, 12.0) for dt in (0.05, 0.025, 0.0125)]
    assert orders(errors) == pytest.approx(2, abs=0.25)


def test_the_pressure_of_a_fluid_at_rest_balances_the_force():
    flow = ns.Flow(
        MeshTri().refined(2), 1.0, np.zeros_like, body_force=lambda x, t: 0 * x + [2, -1]
    )
    solver = ns.NavierStokes(flow, 0.1, tolerance=1e-12)
    pressure = solver.pressure(solver.advance(solver.start(), 0.3))
    assert np.ptp(pressure - solver.space.nodes @ [2, -1]) < 1e-9


@pytest.fixture(scope="module")
def small_mesh():
    return ns.cylinder_mesh(300)


@pytest.mark.parametrize("geometry", ["closed cylinder", "open cylinder", "step"])
def test_same_velocity_as_a_saddle_point_solve(geometry, small_mesh):
    flow = ns.cylinder_flow(100, small_mesh, free_outflow=geometry == "open cylinder")
    if geometry == "step":
        flow = ns.step_flow(0.01, ns.step_mesh(300))
    solver = ns.NavierStokes(flow, 0.01, tolerance=1e-12)
    state = solver.advance(solver.start(), 0.04)
    matrix, load = solver.step_system(state)
    basis, divergence = solver.space.basis, solver.space.divergence()
    facets = basis.mesh.boundary_facets()
    if flow.outflow is not None:
        facets = facets[~flow.outflow(basis.mesh.p.T[basis.mesh.facets.T[facets]].mean(axis=1))]
    nodes = basis.get_dofs(facets).all()
    fixed = np.concatenate([2 * nodes, 2 * nodes + 1])
    whole = sp.block_array([[on_both_components(matrix), divergence.T], [divergence, None]]).tocsr()
    solution = np.zeros(whole.shape[0])
    solution[fixed] = flow.boundary_velocity(solver.space.nodes[nodes]).T.ravel()
    pinned = [load.size] if flow.outflow is None else []
    free = np.setdiff1d(np.arange(len(solution)), [*fixed, *pinned])
    right = np.pad(load.ravel(), (0, divergence.shape[0])) - whole @ solution
    solution[free] = spsolve(whole[free][:, free].tocsc(), right[free])
    velocity = solver.observe(solver.advance(state, 0.05))["states"].ravel()
    np.testing.assert_allclose(velocity, solution[: load.size], atol=1e-8)
    assert np.abs(divergence @ velocity).max() < 1e-13


def test_fast_convection_matrix_equals_a_general_assembly(small_mesh):
    space = ns.NavierStokes(ns.cylinder_flow(100, small_mesh), 0.01).space
    wind = np.random.default_rng(0).standard_normal(space.nodes.shape)
    form = BilinearForm(lambda u, v, w: dot(np.array([w.a, w.b]), grad(u)) * v)
    expected = form.assemble(space.basis, a=wind[:, 0], b=wind[:, 1])
    assert abs(space.convection(wind) - expected).max() < 1e-14
    np.testing.assert_array_equal(unrefined(space.nodes, space.cells).t, small_mesh.t)


@pytest.mark.sweep
def test_steady_drag_and_pressure_are_near_the_benchmark():
    flow = ns.cylinder_flow(20, ns.cylinder_mesh(4000), free_outflow=True, mean_inflow=0.2)
    solver = ns.NavierStokes(flow, 0.5)
    state = solver.advance(solver.start(), 25)
    ends = [np.linalg.norm(solver.space.nodes - [x, 0.2], axis=1).argmin() for x in (0.15, 0.25)]
    front, back = solver.pressure(state)[ends]
    # Schaefer and Turek, case 2D-1
    assert solver.observe(state)["drag"] == pytest.approx(5.5795, rel=0.02)
    assert front - back == pytest.approx(0.11752, rel=0.01)


@pytest.mark.parametrize(
    ("make", "area"), [(ns.cylinder_mesh, 2.2 * 0.41 - np.pi * 0.05**2), (ns.step_mesh, 392)]
)
def test_meshes_fill_their_domain_with_about_the_triangles_asked_for(make, area):
    mesh = make(1000)
    assert mesh.nelements == pytest.approx(1000, rel=0.15)
    assert Basis(mesh, ElementTriP2()).dx.sum() == pytest.approx(area, rel=2e-4)


def test_a_users_mesh_is_read_without_its_unused_points(tmp_path, small_mesh):
    points = np.vstack([[9, 9, 0], np.pad(small_mesh.p.T, ((0, 0), (0, 1)))])
    meshio.write_points_cells(tmp_path / "m.vtu", points, [("triangle", small_mesh.t.T + 1)])
    np.testing.assert_array_equal(ns.read_mesh(tmp_path / "m.vtu").p, small_mesh.p)
    with pytest.raises(ValueError, match="Cannot read"):
        ns.read_mesh(tmp_path / "missing.vtu")


def test_inflow_with_nowhere_to_go_is_refused():
    flow = ns.Flow(MeshTri().refined(2), 1.0, lambda x: x)
    with pytest.raises(ValueError, match="net flux"):
        ns.NavierStokes(flow, 0.1)
