import json
import os
from concurrent.futures import ThreadPoolExecutor

from helpers import python

from ddvms_jax.cli import compilation_cache

COMPILE = """
import json, jax
from ddvms_jax.cli.compilation_cache import use_compilation_cache
use_compilation_cache()
assert not jax.config.jax_compilation_cache_dir or (
    jax.config.jax_persistent_cache_enable_xla_caches == "none"
)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
value = float(jax.jit(lambda x: jax.lax.fori_loop(0, 3, lambda _, y: 2 * y + 1, x))(1.0))
print(json.dumps([value, "cache_hits" in events]))
"""


def is_read_from(home, **settings):
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    settings |= {"XDG_CACHE_HOME": str(home), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    done = python(COMPILE, env=inherited | settings)
    assert done.stderr == ""
    value, hit = json.loads(done.stdout)
    assert value == 15
    return hit


def test_the_cache_serves_later_processes_and_survives_damage(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(is_read_from, [tmp_path] * 2))
    assert is_read_from(tmp_path)
    assert not is_read_from(tmp_path, DDVMS_CACHE="0")
    for entry in (tmp_path / "ddvms-jax").iterdir():
        entry.write_bytes(entry.read_bytes()[:20])
    assert not is_read_from(tmp_path)


def test_a_folder_that_cannot_be_made_or_that_others_can_write_to_is_not_used(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = compilation_cache._private_folder()
    assert folder == tmp_path / "ddvms-jax"
    folder.chmod(0o777)
    assert compilation_cache._private_folder() is None
    folder.rmdir()
    folder.write_text("a file in its place")
    assert compilation_cache._private_folder() is None


def test_trimming_keeps_the_latest_entries_and_all_other_files(tmp_path):
    for age, name in enumerate(["new-cache", "older-cache", "oldest-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    compilation_cache.trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "older-cache", "notes.txt"}


def test_a_plain_fit_imports_no_library_that_it_does_not_need():
    code = """
import sys, numpy as np, ddvms_jax as dv
t = 0.3 * np.arange(40)
dv.fit(dv.Snapshots(np.c_[np.sin(t), np.cos(t)], t), r=2, closure="2s").forecast([13.0])
print(*sys.modules)
"""
    loaded = set(python(code).stdout.split())
    assert "ddvms_jax.trust.assess" in loaded
    assert not loaded & {"h5py", "matplotlib", "optax", "pandas", "rich", "xarray"}
