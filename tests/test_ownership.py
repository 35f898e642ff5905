import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import wave

import ddvms_jax as dv
from ddvms_jax.storage import ownership

T = 0.1 * np.arange(20)


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    "wrap",
    [
        np.asarray,
        read_only,
        np.ma.masked_array,
        jax.device_put,
        memoryview,
        lambda u: pd.DataFrame(u, copy=False),
        xr.DataArray,
    ],
)
def test_states_stay_when_their_array_is_filled_again(wrap, large, monkeypatch):
    monkeypatch.setattr(ownership, "IN_MEMORY_BYTES", 0 if large else 2**28)
    buffer = wave(T)
    run = dv.Snapshots(wrap(buffer), T)
    buffer[:] = 0
    assert isinstance(run.states, np.ndarray)
    np.testing.assert_array_equal(run.states, wave(T))


def test_everything_else_stays_too():
    times, mu, fan, drag, x = T.copy(), np.ones(2), np.sin(T), np.cos(T), np.arange(24.0)
    mesh = dv.Mesh.grid(x)
    field = xr.DataArray(wave(T), {"x": ("points", x)}, ("time", "points"))
    run = dv.Snapshots(field, times, parameters=mu, inputs=fan, outputs={"drag": drag}, mesh=mesh)
    for array in (times, mu, fan, drag, x, field.x.values):
        array[:] = 0
    found = (run.times, run.parameters, run.inputs[:, 0], run.outputs["drag"])
    found += (run.mesh.points[:, 0], run.labels.coordinates["x"].values)
    expected = (T, [1, 1], np.sin(T), np.cos(T), np.arange(24), np.arange(24))
    for pair in zip(found, expected, strict=True):
        np.testing.assert_array_equal(*pair)


def test_only_a_read_only_mapping_is_shared(tmp_path):
    np.save(tmp_path / "u.npy", wave(T))
    fixed, open_to_change = (np.load(tmp_path / "u.npy", mmap_mode=mode) for mode in ("r", "r+"))
    assert np.shares_memory(dv.Snapshots(np.asarray(fixed)[2:], T[2:]).states, fixed)
    run = dv.Snapshots(open_to_change, T)
    open_to_change[:] = 0
    np.testing.assert_array_equal(run.states, wave(T))


def test_parts_of_a_run_and_fresh_arrays_are_not_copied():
    array = wave(T)
    run = dv.Snapshots(ownership.Fresh(array), T)
    assert np.shares_memory(run.between(0.5, 1.5, every=2).states, array)


@pytest.mark.parametrize("kind", ["double", "single", "transposed", "mapped single"])
def test_large_states_take_no_further_memory(kind, monkeypatch, tmp_path):
    monkeypatch.setattr(ownership, "IN_MEMORY_BYTES", 2**20)
    monkeypatch.setattr("ddvms_jax.data.rows.BLOCK_BYTES", 2**20)
    times = np.arange(500.0)
    states = wave(times, points=2000).astype(np.float32 if "single" in kind else float)
    states = np.asfortranarray(states) if kind == "transposed" else states
    if "mapped" in kind:
        np.save(tmp_path / "u.npy", states)
        states = np.load(tmp_path / "u.npy", mmap_mode="r")
    tracemalloc.start()
    run = dv.Snapshots(states, times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < states.nbytes / 10
    np.testing.assert_array_equal(run.states[:], states)


def test_a_batch_of_runs_is_told_from_one_run():
    with pytest.raises(dv.InputError, match="batch of runs"):
        dv.Snapshots(np.stack([wave(T)] * 3), T)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("kind", ["xarray", "pandas"])
def test_loaded_objects_stay_when_they_are_filled_again(kind, large, monkeypatch):
    for module in ("formats.load", "storage.ownership"):
        monkeypatch.setattr(f"ddvms_jax.{module}.IN_MEMORY_BYTES", 0 if large else 2**28)
    buffer, x = wave(T), np.arange(24.0)
    if kind == "xarray":
        source = xr.DataArray(buffer, {"time": T, "x": ("points", x)}, ("time", "points"))
    else:
        source = pd.DataFrame(buffer, T, copy=False)
    run = dv.load_snapshots(source)
    buffer[:], x[:] = 0, 0
    np.testing.assert_array_equal(run.states[:], wave(T))
    assert kind == "pandas" or run.labels.coordinates["x"].values[-1] == 23


def test_a_file_may_have_as_many_parameters_as_times(tmp_path):
    dv.Snapshots(wave(T), T, parameters=[T]).save(tmp_path / "run.h5")
    np.testing.assert_array_equal(dv.load_snapshots(tmp_path / "run.h5").parameters, T)
