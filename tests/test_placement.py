"""Where each job runs when JAX's default device is an accelerator. A CPU stands in for one."""

import os
import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import accelerator, python, with_noise

import ddvms_jax as dv
from ddvms_jax import placement
from ddvms_jax.dynamics.stochastic.batches import march_members
from ddvms_jax.placement import Algebra, Devices, Loop, choose_width
from ddvms_jax.search import lockstep


def test_only_wide_or_heavy_work_suits_an_accelerator():
    suits = Devices(("cpu",), ("gpu",)).suit
    small, large = 7 * 36, 100 * 5151
    assert not suits(Loop(63, 1e9, 100 * small))
    assert not suits(Loop(64, 1e9, small))
    assert not suits(Loop(4096, 10, small))
    assert suits(Loop(4096, 1000, small))
    assert suits(Loop(1, 1000, large))
    assert suits(Algebra(1e13))
    assert not suits(Algebra(1e13, moved=1e14))
    assert not Devices(("cpu",), forced=True).suit(Algebra(1e13))


def test_a_batch_is_nearly_full_and_within_its_limit():
    for waiting in range(1, 600):
        width = choose_width(waiting, 256)
        assert width & (width - 1) == 0
        assert min(waiting / 2, 256) <= width <= min(waiting / 0.9, 256)


@pytest.fixture(scope="module")
def noisy(snapshots):
    return dv.Snapshots(with_noise(snapshots.states, 0.01), snapshots.times)


def test_a_small_default_fit_sends_nothing_narrow(noisy):
    with accelerator() as launches:
        rom = dv.fit(noisy, r=3, center=False)
        rom.sample([1.1])
    assert all(x.width >= 64 for x in launches)
    compiled = []

    def listen(event, *_, **__):
        compiled.append("backend_compile" in event)

    with accelerator() as launches:
        rom.forecast([1.1], after=noisy.between(0.5))
        jax.monitoring.register_event_duration_secs_listener(listen)
        rom.forecast([1.1, 1.2], after=noisy.between(0.9))
        jax.monitoring.unregister_event_duration_listener(listen)
    assert rom.dynamics.smoothing > 0
    assert not any(compiled)
    assert not launches


@pytest.mark.parametrize("score", [dv.TrajectoryError(), dv.ShortForecasts()])
@pytest.mark.parametrize("prune", [False, True])
def test_chunks_on_an_accelerator_give_the_cpus_scores(problem, score, prune):
    options = {"horizon": 1.0, "families": dv.Quadratic(), "budget": 30, "score": score}
    options |= {"bounded": False, "execution": dv.Execution(prune=prune, lanes=2)}
    expected = dv.select(problem, **options).selection
    with accelerator(forced=True) as launches:
        found = dv.select(problem, **options).selection
    assert sum(x.steps == lockstep.CHUNK for x in launches) > 10
    assert (found.r1, found.large, found.small) == (expected.r1, expected.large, expected.small)
    assert found.error == pytest.approx(expected.error, rel=1e-8)
    if not prune:
        np.testing.assert_allclose(*(np.sort(x.candidates.error) for x in (found, expected)), 1e-6)


def test_a_wide_search_fills_its_lanes_and_leaves_the_last_few_to_the_cpu(problem, monkeypatch):
    options = {"horizon": 1.0, "families": dv.Quadratic(), "budget": 700, "bounded": False}
    options["execution"] = dv.Execution(prune=False, threads=1)
    expected = dv.select(problem, **options).selection.candidates.error
    monkeypatch.setattr(placement, "_LOOP_RATE", 1e5)
    monkeypatch.setattr(placement, "_STEP", 1e-2)
    with accelerator() as launches:
        found = dv.select(problem, **options).selection.candidates.error
    widths, used = np.transpose([(x.width, x.used) for x in launches if x.steps])
    assert widths.min() >= 64
    assert used.sum() > 0.85 * widths.sum()
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_pod_and_ensembles_on_an_accelerator_equal_the_cpus(snapshots, solver, basis, oscillator):
    times = oscillator.training.spacing * np.arange(1000.0, 1004.0)
    state = oscillator.reconstruct(oscillator.endings[-1].coefficients)
    history = dv.Snapshots(state[None], times[:1], inputs=np.ones((1, 1)))

    def sample():
        return oscillator.sample(times[1:], after=history, inputs=np.ones(3), members=5)

    with accelerator(forced=True) as launches:
        found = dv.pod(snapshots, 4, inner_product=solver.mass)
        np.testing.assert_allclose(found.modes, basis.modes, atol=1e-8)
        assert launches
        members = sample()
    # First the members that set the size of the spread. The fifth of ours is too narrow to count.
    assert [x.used for x in launches if x.width > 1] == [32, 4]
    np.testing.assert_allclose(members, sample(), rtol=1e-6, atol=1e-9)


def test_no_loop_on_an_accelerator_asks_the_host_which_way_to_go(rom, monkeypatch):
    """XLA copies the condition of a branch to the host. A loop's it knows, if it is a count."""
    calls = []
    monkeypatch.setattr(
        "ddvms_jax.dynamics.stochastic.batches.march_members",
        lambda *x: calls.append(x) or march_members(*x),
    )

    def count_branches():
        jax.clear_caches()
        predict = jax.jit(jax.vmap(lambda a: rom.integrate(a, np.linspace(0, 0.1, 5))))
        texts = predict.lower(np.ones((2, 4))).as_text(), march_members.lower(*calls[0]).as_text()
        return [len(re.findall(r"stablehlo\.(case|if)|callback", text)) for text in texts]

    rom.sample([1.01], members=2)
    with accelerator():
        assert count_branches() == [0, 0]
    assert min(count_branches()) > 0


THREADS = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import ddvms_jax as dv
from ddvms_jax import placement
from ddvms_jax.search import execution
from ddvms_jax.threads import allowing, side_by_side

first, second = jax.devices()
t = np.linspace(0, 3, 40)
data, seen, launch = dv.Snapshots(np.exp(-np.outer(t, [1, 2, 3])), t), set(), execution._launch
execution._launch = lambda *x: seen.update((found := launch(*x)).cost.devices()) or found

def fit(system=None, **settings):
    seen.clear()
    options = {"families": dv.Linear(), "closure": "2s", "horizon": 3.0, "trust": False}
    options["execution"] = dv.Execution(threads=2, **settings)
    dv.fit(data, system, r=2, center=False, **options)
    return seen

with jax.default_device(second), allowing(2):
    assert fit() == {second}
    assert fit(device=first) == {first}
    assert {*side_by_side(lambda _: jax.numpy.zeros(1).device, range(4))} == {second}

called = set()
placement._list_devices = lambda _: placement.Devices((first,), (second,), default=second)
with jax.default_device(second):
    assert fit(lambda u: called.add(jax.numpy.zeros(1).device) or -u) == {first}
assert called == {second}
"""


def test_threads_respect_the_default_device_and_a_users_solver_keeps_it():
    done = python(THREADS, env=os.environ | {"JAX_PLATFORMS": "cpu"})
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("device", ["abacus", 0, SimpleNamespace()])
def test_an_unknown_device_is_refused(device):
    with pytest.raises(dv.InputError, match="device is"):
        dv.Execution(device=device)
