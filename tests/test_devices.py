import inspect
import json
import os
import socket
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import python

import ddvms_jax as dv
from ddvms_jax.analysis import track
from ddvms_jax.cases import check
from ddvms_jax.closure.layout import Layout
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.rollout import march
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.dynamics.stochastic import batches
from ddvms_jax.placement import count_lanes
from ddvms_jax.recipes.closures.recipes import ClosurePicker
from ddvms_jax.recipes.memory import many_steps
from ddvms_jax.reduction.sharding import _add_product
from ddvms_jax.search import lockstep
from ddvms_jax.search.kernel import Lane, Shared
from ddvms_jax.search.tape import Tape
from ddvms_jax.training.objective import square_error
from ddvms_jax.training.targets import make_targets, whole_part
from fom.qge import QGE

FIT = """
import json, os, sys
import jax
if len(sys.argv) > 2:
    port, index = sys.argv[2:]
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
import ddvms_jax as dv
from ddvms_jax.formats import load
from ddvms_jax.data import stored
from fom.burgers import Burgers

load.IN_MEMORY_BYTES = 0
read, columns = stored.StoredStates._read, set()
def spy(self, rows, start, stop):
    columns.update(range(start, stop))
    return read(self, rows, start, stop)
stored.StoredStates._read = spy

# The devices act as accelerators, whose memory can be asked for only by their own process.
from ddvms_jax import placement
from ddvms_jax.search import execution
lanes = execution.count_lanes
def local_lanes(device, *rest):
    assert device.process_index == jax.process_index()
    return lanes(device, *rest)
execution.count_lanes = local_lanes
if os.environ["KIND"] == "accelerators":
    devices = placement.Devices(tuple(jax.local_devices()[:1]), tuple(jax.devices()), forced=True)
    placement._list_devices = lambda _: devices

snapshots, solver = dv.load_snapshots(sys.argv[1]), Burgers(5e-3, 128)
basis = dv.pod(snapshots, 4, inner_product=solver.mass)
touched = len(columns)
chosen = dv.select(dv.reduce(snapshots, solver, basis), horizon=1.0, budget=300).selection
print(json.dumps([jax.device_count(), touched, chosen.describe(), chosen.error]))
"""


def fit(*arguments, devices=1, kind="cpus"):
    settings = {"KIND": kind, "JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    done = python(FIT, *arguments, env=os.environ | settings)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["cpus", "accelerators"])
def test_several_devices_and_two_processes_select_the_same_model(kind, snapshots, tmp_path):
    path = tmp_path / "run.h5"
    snapshots.save(path)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with ThreadPoolExecutor(2) as pool:
        processes = list(pool.map(partial(fit, path, port, kind=kind), (0, 1)))
    alone, sharded = fit(path), fit(path, devices=3, kind=kind)
    assert [run[0] for run in (alone, sharded, *processes)] == [1, 3, 2, 2]
    # Each process reads its half of the 127 unknowns, and one neighbour for the mass matrix.
    assert [run[1] for run in (alone, *processes)] == [127, 64, 65]
    for run in (sharded, *processes):
        assert run[2] == alone[2]
        assert run[3] == pytest.approx(alone[3], abs=1e-10)


def assert_lowers_for_cuda(function, *arguments):
    """Lowering needs no GPU. It shows that a program exists, and that it never calls the host."""
    program = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in program
    assert "lapack" not in program
    return program


@pytest.mark.parametrize("name", ["rk4", "backward-euler", "bdf2", "crank-nicolson"])
def test_the_reduced_model_lowers_for_cuda(rom, problem, name):
    stepper, run = as_stepper(name), problem.runs[0]
    trial = dv.TrajectoryError().trials(problem)[0]
    galerkin = Equation(problem.galerkin, Scheme(stepper, rom.max_step)).at(None)
    picker = ClosurePicker(galerkin, np.zeros((5, 4, 15)), Layout(dv.Quadratic().features))
    tape = Tape.of(trial.windows, trial.weights, galerkin)[0]
    shared = Shared(picker, tape, np.int32(9), np.float64(1))
    lanes = Lane(np.zeros((64, 3), np.int32), np.ones(64), np.zeros((64, 4)))
    legs = lockstep.Leg(lanes, np.zeros(64, np.int32), np.full(64, 9, np.int32))
    running = jax.vmap(partial(lockstep._start, jax.device_put(shared)))(legs)
    leaves, structure = jax.tree.flatten((shared, legs, running))

    def search(leaves):
        return jax.tree.leaves(lockstep.run_chunk(*jax.tree.unflatten(structure, leaves)))

    for dtype in (np.float64, np.float32):
        cast = partial(jax.tree.map, lambda x, d=dtype: x.astype(d) if x.dtype.kind == "f" else x)

        program = assert_lowers_for_cuda(search, cast(leaves))
        assert ("4x4xf64" in program or "15xf64" in program) == (dtype is np.float64)
    lengths, start = np.diff(run.times), galerkin.start(run.history.last(1))
    assert_lowers_for_cuda(lambda state: march(galerkin, state, lengths, None)[1], start)
    (targets,) = make_targets(galerkin, [whole_part(run)], 0.3)

    def loss(starts):
        moved = targets._replace(batch=targets.batch._replace(starts=starts))
        return sum(jax.vmap(square_error)(*pair).sum() for pair in moved.forecast(galerkin))

    assert_lowers_for_cuda(jax.grad(loss), targets.batch.starts)


class Reached(Exception):
    pass


def assert_its_call_lowers_for_cuda(module, name, job):
    """`job` runs as far as its first call of that compiled function."""

    def stop(*arguments):
        raise Reached(*arguments)

    with patch.object(module, name, stop), pytest.raises(Reached) as call:
        job()
    leaves, structure = jax.tree.flatten(call.value.args)
    places = [index for index, leaf in enumerate(leaves) if eqx.is_array(leaf)]

    def function(arrays):
        traced = dict(enumerate(leaves)) | dict(zip(places, arrays, strict=True))
        # Unwrapped, since a jit with options for the CPU's compiler cannot be nested.
        plain = inspect.unwrap(getattr(module, name))
        return jax.tree.leaves(plain(*structure.unflatten(traced.values())))

    assert_lowers_for_cuda(function, [leaves[index] for index in places])


@pytest.mark.parametrize("kind", ["oscillator", "resonator"])
def test_ensembles_filters_and_traced_times_lower_for_cuda(kind, request):
    model = request.getfixturevalue(kind)
    times = model.training.spacing * np.arange(1000.0, 1004.0)
    history = dv.Snapshots(np.zeros((1, model.layout.size)), times[:1], inputs=np.zeros((1, 1)))

    def sample():
        with warnings.catch_warnings(action="ignore"):
            model.sample(times[1:], after=history, inputs=np.zeros(3), members=2)

    def assimilate():
        model.assimilate(np.zeros((4, 1)), times, sensors=[0], noise=0.1, inputs=np.zeros(4))

    assert_its_call_lowers_for_cuda(batches, "march_members", sample)
    assert_its_call_lowers_for_cuda(track, "_call", assimilate)
    assert_lowers_for_cuda(
        lambda t: model.integrate(np.ones(model.r), t, inputs=jax.numpy.sin), times
    )


def test_a_fit_to_many_steps_lowers_for_cuda():
    assert_its_call_lowers_for_cuda(many_steps, "_linearise", check.many_steps)


def test_the_solvers_and_pod_lower_for_cuda(solver):
    ocean = QGE((9, 17))
    assert_lowers_for_cuda(lambda until: ocean._advance(ocean.start(), until), 1.0)
    assert_lowers_for_cuda(lambda u: solver._solve(u, np.full(3, 0.01), 2), solver.initial)
    assert_lowers_for_cuda(_add_product, np.ones((3, 2)), np.ones((3, 9)), np.ones((2, 9)))


def test_batches_shrink_with_the_devices_memory_and_with_r():
    def lanes(gigabytes, r):
        device = SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes << 30}
        )
        return count_lanes(device, r**3)

    assert lanes(24, 7) > lanes(24, 60) > lanes(6, 60) > 1
    assert lanes(6, 60) * 4 * 8 * 60**3 < 6 << 30
