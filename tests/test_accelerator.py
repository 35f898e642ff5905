"""What a GPU would run, as far as a CPU can show it."""

import inspect
import os
import re
import threading

import diffrax
import jax
import numpy as np
import pytest
from helpers import accelerator, ddvms, lifted, predator_prey, python, slow, solved, with_noise
from threadpoolctl import threadpool_info, threadpool_limits

import ddvms_jax as dv
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.rollout import march, start_at
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.recipes.closures.spaces import Pool
from ddvms_jax.search import lockstep
from ddvms_jax.search.blas import quiet_blas
from fom.qge import QGE

FAMILIES = {
    "ridge": dv.Family(dv.Quadratic(normalize=True), dv.Ridge()),
    "ranks": dv.Family(dv.Quadratic(), dv.TruncatedSVD()),
    "conserving": dv.Family(dv.Conserving(normalize=True), dv.Ridge([1e-2, 1e-5])),
    "dissipative": dv.Family(dv.Dissipative(normalize=True), dv.Ridge([1e-2, 1e-5])),
    "trajectory": dv.Family(dv.Quadratic(constant=True), dv.Ridge([1e-4]), dv.Trajectory(5)),
}


@pytest.mark.parametrize("name", [*list(FAMILIES)[:3], *slow(*list(FAMILIES)[3:])])
def test_fits_in_jax_equal_those_in_numpy_and_stay_on_the_device(name, monkeypatch):
    times, pools, run = np.linspace(0, 8, 33), [], Pool.find_shifts
    snapshots = dv.Snapshots(with_noise(lifted(solved(predator_prey, [2, 1], times)), 0.01), times)

    def spy(pool, *rest):
        pools.append(pool.weights)
        return run(pool, *rest)

    def scores(library):
        monkeypatch.setenv("DDVMS_ALGEBRA", library)
        problem = dv.reduce(snapshots, None, dv.pod(snapshots, 2))
        options = {"score": dv.TrajectoryError(), "execution": dv.Execution(prune=False)}
        rom = dv.select(problem, closure="2s", families=FAMILIES[name], bounded=False, **options)
        return rom.selection.candidates.error

    expected = scores("numpy")
    monkeypatch.setattr(Pool, "find_shifts", spy)
    np.testing.assert_allclose(scores("jax"), expected, rtol=1e-5)
    assert isinstance(pools[-1], jax.Array)


def assert_no_tf32(program):
    products = re.findall(r"stablehlo\.dot_general.*f32>", program)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_float32_products_ask_for_full_precision(problem, monkeypatch):
    ocean, launch, calls = QGE((9, 17), dtype="float32"), lockstep.run_chunk, []
    assert_no_tf32(jax.jit(lambda until: ocean._advance(ocean.start(), until)).lower(1.0).as_text())
    compiled = jax.jit(launch)
    monkeypatch.setattr(lockstep, "_compile", lambda _: lambda *x: calls.append(x) or compiled(*x))
    options = {"horizon": 1.0, "budget": 16, "families": dv.Quadratic(), "bounded": False}
    with accelerator(forced=True):
        dv.select(problem, **options, execution=dv.Execution(precision="float32", lanes=4))
    single = next(call for call in calls if call[0].limit.dtype == np.float32)
    assert_no_tf32(compiled.lower(*single).as_text())


def test_float32_cannot_lose_the_best_two_scale_model(solver, snapshots):
    """At this r the closure cancels terms that are far larger than what is left."""
    problem = dv.reduce(snapshots, solver, dv.pod(snapshots, 14, inner_product=solver.mass))
    options = {"horizon": 1.0, "families": dv.Quadratic(normalize=True), "budget": 50}
    two = dv.select(problem, closure="2s", **options).selection
    single = dv.select(problem, execution=dv.Execution(precision="float32"), **options).selection
    assert single.error <= two.error


SOLVERS = sorted(
    name
    for name, kind in vars(diffrax).items()
    if isinstance(kind, type)
    and issubclass(kind, diffrax.AbstractSolver)
    and not inspect.isabstract(kind)
    and not name.startswith("Abstract")
)


ONE_OF_EACH_KIND = ("Heun", "ImplicitEuler", "LeapfrogMidpoint", "ReversibleHeun", "KenCarp3")


@pytest.mark.parametrize(
    "name",
    [x if x in ONE_OF_EACH_KIND else slow(x)[0] for x in SOLVERS],
)
def test_each_diffrax_solver_agrees_with_diffeqsolve_or_is_refused(rom, problem, name):
    try:
        stepper = as_stepper(name)
    except dv.InputError:
        assert not issubclass(getattr(diffrax, name), diffrax.AbstractERK | diffrax.AbstractESDIRK)
        return
    dynamics, start = Equation(rom.model, Scheme(stepper, 1.0)).at(None), problem.coefficients[0]
    ours = march(dynamics, start_at(dynamics, start, None), np.full(4, 2.0**-8), None)[1][-1]
    term = diffrax.ODETerm(lambda t, a, _: rom.model.rates(a[None])[0])
    expected = diffrax.diffeqsolve(term, stepper, 0, 2.0**-6, 2.0**-8, start).ys[-1]
    np.testing.assert_allclose(ours, expected, rtol=1e-8)


def test_searches_that_overlap_give_blas_its_threads_back():
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    entered, leave = threading.Event(), threading.Event()

    def other():
        with quiet_blas(4):
            entered.set()
            leave.wait(10)

    with threadpool_limits(2, "blas"):
        before, thread = threads(), threading.Thread(target=other)
        with quiet_blas(4):
            thread.start()
            entered.wait(10)
            assert threads() == {1}
        leave.set()
        thread.join()
        assert threads() == before != {1}


@pytest.mark.sweep
def test_check_compares_an_accelerators_path_with_the_cpus(monkeypatch):
    from ddvms_jax.cases import check

    cpu = check.DeviceResults("cpu", {name: [1.0, 0.0] for name in check.TOLERANCES}, {})
    off = check.DeviceResults("card", cpu.results | {"gradient": [1.0, 0.5]}, {})
    assert [x for x in check.differences(off, cpu).values() if x] == [0.5]
    done = ddvms("check")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "For a bug report: check ok" in done.stdout
    assert ("No accelerator" in done.stdout) == (jax.default_backend() == "cpu")


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator has loaded")
def test_check_fails_if_a_plugin_did_not_load(tmp_path, monkeypatch):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/card.py").write_text("def initialize(): raise OSError('no driver')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    done = ddvms("check")
    assert done.returncode == 1
    assert "jax_plugins.card" in done.stdout
    assert "check FAILED" in done.stdout
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    asked = python("from ddvms_jax.cases import check; print(check.find_idle_plugins())")
    assert asked.stdout.strip() == "[]"
