"""Keep compiled programs on disk, so that a later command need not compile them again.

These are settings of the whole process, so the library leaves them to the user's script.
"""

import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import jax

#: Some thousands of programs. Those of one fit take about a megabyte.
MOST_BYTES = 2**28
#: A program that compiles in fewer seconds is read back no faster.
_WORTH_KEEPING = 0.02


def use_compilation_cache() -> None:
    """A folder that the user has given to JAX is left to JAX. DDVMS_CACHE=0 turns ours off."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or os.environ.get("DDVMS_CACHE") == "0":
        return
    if not settings["jax_enable_compilation_cache"] or (folder := _private_folder()) is None:
        return
    trim(folder, MOST_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_KEEPING)
    # XLA's own caches for a GPU end the process if their folder is read-only, or is being shared.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    # An entry that is read-only, damaged or half written by another process is compiled afresh.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation")


def trim(folder: Path, most_bytes: int) -> None:
    """Remove what was used longest ago. JAX's own limit would need a lock, and so a write."""
    entries = []
    with suppress(OSError):
        for entry in os.scandir(folder):
            if entry.name.endswith("-cache"):
                with suppress(OSError):  # another process may be trimming too
                    stat = entry.stat()
                    entries.append((max(stat.st_atime, stat.st_mtime), stat.st_size, entry.path))
    for _, size, path in sorted(entries, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            with suppress(OSError):
                os.remove(path)


def _private_folder() -> Path | None:
    """The entries are machine code, so a folder that anyone else can write to is not used."""
    try:
        folder = _cache_home() / "ddvms-jax"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        stat = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = os.name == "posix" and (stat.st_uid not in (0, os.getuid()) or stat.st_mode & 0o022)
    return None if shared else folder


def _cache_home() -> Path:
    given = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(given):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
