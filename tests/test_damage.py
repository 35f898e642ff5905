import signal
import weakref
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import wave

import ddvms_jax as dv
from ddvms_jax.cases.reduced import load_reduced
from ddvms_jax.data.storable import Storable
from ddvms_jax.data.stored import StoredArray, StoredStates
from ddvms_jax.formats import load
from ddvms_jax.formats.export.ensembles import write_ensemble
from ddvms_jax.storage import files
from ddvms_jax.storage.recording import _read_checkpoint, _write_checkpoint, record

FORMATS = Path(__file__).with_name("formats")
T = 0.1 * np.arange(12)


def contents(item):
    """Everything that was read, in a form that can be compared."""
    if isinstance(item, dv.Snapshots):
        return contents(vars(item) | {"sources": None, "gaps": None})
    if isinstance(item, np.ndarray | StoredStates) or hasattr(item, "devices"):
        return item.shape, np.asarray(item).tobytes()
    if isinstance(item, dict):
        return contents(list(item.items()))
    if isinstance(item, list | tuple):
        return list(map(contents, item))
    if isinstance(item, Storable):
        return contents(item.stored())
    return contents(vars(item)) if hasattr(item, "__dataclass_fields__") else repr(item)


def snapshots():
    return dv.Snapshots(
        wave(T, points=6),
        T,
        parameters={"Re": 100},
        inputs={"fan": T**2},
        outputs={"drag": np.sin(T)},
        mesh=dv.Mesh.grid(np.arange(6.0)),
        variables={"u": 6},
    )


class Decay:
    def __init__(self, lifetime=np.inf):
        self.lifetime = lifetime

    def start(self):
        return {"u": np.arange(1.0, 5), "t": np.float64(0)}

    def advance(self, state, until):
        if until > self.lifetime:
            raise KeyboardInterrupt
        return {"u": state["u"] * np.exp(state["t"] - until), "t": np.float64(until)}

    def observe(self, state):
        return {"states": state["u"], "energy": state["u"] @ state["u"]}


KINDS = {
    "model": (lambda path: dv.load(FORMATS / "rom-v3.h5").save(path), dv.load),
    "snapshots": (lambda path: snapshots().save(path), dv.load_snapshots),
    "ensemble": (
        lambda path: write_ensemble(lambda _: snapshots(), 2, path),
        lambda path: dv.load_snapshots(path, run=1),
    ),
    "reduced": (lambda path: load_reduced(FORMATS / "reduced-v1.h5").save(path), load_reduced),
    "checkpoint": (
        lambda path: _write_checkpoint(path, "{}", 3, Decay().start() | {"none": np.empty(0)}, 7),
        lambda path: _read_checkpoint(path, "{}"),
    ),
    "recording": (lambda path: record(Decay(), T, path, {}), dv.load_snapshots),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_flipped_bit_is_refused_or_changes_nothing(kind, tmp_path):
    (write, read), path = KINDS[kind], tmp_path / "file.h5"
    write(path)
    sound, expected = path.read_bytes(), contents(read(path))
    random, refusals = np.random.default_rng(0), []
    for place in random.choice(len(sound), 120, replace=False):
        damaged = bytearray(sound)
        damaged[place] ^= 1 << random.integers(8)
        path.write_bytes(damaged)
        try:
            assert contents(read(path)) == expected, f"byte {place}"
        except dv.InputError as error:
            refusals.append(str(error))
    assert refusals
    assert [text for text in refusals if "damaged" not in text] == []


def test_damage_is_found_in_states_that_stay_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(load, "IN_MEMORY_BYTES", 0)
    times, path = np.arange(20.0), tmp_path / "run.h5"
    dv.Snapshots(wave(times, points=5000), times).save(path)
    with h5py.File(path) as file:
        chunks = file["states"].id
        place = chunks.get_chunk_info(chunks.get_num_chunks() - 1).byte_offset
    damaged = bytearray(path.read_bytes())
    damaged[place + 3] ^= 1
    path.write_bytes(damaged)
    run = dv.load_snapshots(path)
    with pytest.raises(dv.InputError, match=r"run\.h5 is damaged"):
        dv.pod(run, 2)


def test_an_unfinished_run_goes_on_only_if_it_is_sound(tmp_path):
    path, partial = tmp_path / "run.h5", tmp_path / "run.h5.partial"
    with pytest.raises(KeyboardInterrupt):
        record(Decay(lifetime=0.55), T, path, {}, checkpoint_seconds=0)
    sound = partial.read_bytes()
    partial.write_bytes(sound.replace(np.float64(3).tobytes(), np.float64(3.5).tobytes()))
    with pytest.raises(dv.InputError, match="partial is damaged"):
        record(Decay(), T, path, {})
    partial.write_bytes(sound)
    record(Decay(), T, path, {})
    np.testing.assert_allclose(dv.load_snapshots(path).states, np.outer(np.exp(-T), range(1, 5)))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", ["out.h5", "out.npy"])
def test_ctrl_c_in_a_destructor_stops_a_save_and_keeps_the_old_file(tmp_path, name):
    def read(slab):
        weakref.finalize(Decay(), signal.raise_signal, signal.SIGINT)
        return wave(T)[slab]

    (tmp_path / name).write_text("precious")
    run = dv.Snapshots(StoredStates(StoredArray((12, 24), read), np.arange(12)), T)
    with pytest.raises(KeyboardInterrupt):
        dv.export(run, tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_while_hdf5_calls_back_stops_a_save(tmp_path, monkeypatch):
    class Interrupted:
        calls = 0

        def __init__(self, *arguments):
            self.file = open(*arguments)  # noqa: SIM115

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self.file.close()

        def __getattr__(self, name):
            return getattr(self.file, name)

        def write(self, data):
            self.calls += 1
            if self.calls == fatal:
                signal.raise_signal(signal.SIGINT)
            return self.file.write(data)

    (tmp_path / "out.h5").write_text("precious")
    monkeypatch.setattr(files, "open", Interrupted, raising=False)
    for fatal in range(1, 30, 4):  # noqa: B007
        with pytest.raises(KeyboardInterrupt):
            snapshots().save(tmp_path / "out.h5")
        assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
