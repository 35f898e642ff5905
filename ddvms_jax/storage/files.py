"""Atomic writes, and versioned HDF5 files."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ddvms_jax.data.limits import check_size
from ddvms_jax.errors import InputError, first_line
from ddvms_jax.storage.checksums import check_scalar, read_text, write_array, write_text
from ddvms_jax.storage.interrupts import keep_interrupts

if TYPE_CHECKING:  # a script that keeps no file need not load it
    import h5py

PathLike = str | os.PathLike[str]

FORMAT_VERSIONS = {
    "snapshots": 4,
    "rom": 5,
    "reduced": 1,
    "checkpoint": 1,
    "ensemble": 1,
    "steady-rom": 1,
}
_PREFIX = "ddvms-"
_LOCKED = re.compile("unable to lock|already open for write")
_DAMAGED = re.compile("checksum|filter returned failure")
#: The first layout in which every header, and the index of the chunks, has a checksum.
_CHECKED_LAYOUT = ("v110", "v110")


def check_writable(path: PathLike) -> None:
    """Fail before long work, not after it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Create it first.")


def check_free_space(size: int, path: PathLike) -> None:
    folder = Path(path).resolve().parent
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{path} would take {size / 1e9:.3g} GB, and {folder} has {free / 1e9:.3g} GB free. "
            "Free space, or write less."
        )


def sync(path: PathLike) -> None:
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the ways in which a write fails into one short OSError."""
    try:
        yield
    except (OSError, RuntimeError, SystemError) as error:
        # HDF5 fails again as it closes the file, in other ways. An earlier error has the cause.
        causes: list[Any] = [error]
        while causes[-1].__context__ is not None:
            causes.append(causes[-1].__context__)
        for cause in causes:
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
        code = next((cause.errno for cause in causes if getattr(cause, "errno", None)), None)
        if code is None and not isinstance(error, OSError):
            raise
        reason = os.strerror(code) if code else first_line(error)
        raise OSError(f"Cannot write {path}: {reason}. Free space or write elsewhere.") from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it is complete."""
    check_writable(path)
    target = Path(path).resolve()
    scratch = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        with writing(path):
            if target.exists():
                # Private from the start, so that a private file's new content is never exposed.
                scratch.touch(0o600)
            with keep_interrupts():
                yield scratch
            sync(scratch)
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one InputError."""
    if not Path(path).exists():
        raise InputError(f"{path} does not exist. Check the name.")
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"There is no permission to read {path}. Check its mode.") from None
    except (Exception, SystemExit) as error:  # meshio exits on some unreadable files
        if isinstance(error, BlockingIOError) or _LOCKED.search(str(error)):
            raise InputError(
                f"{path} is locked by another program, which may still be writing it. Wait for "
                "that, or close it there."
            ) from error
        if _DAMAGED.search(str(error)):
            raise InputError(
                f"{path} is damaged: a part of it does not match its checksum. Restore it from a "
                "copy, or write it again."
            ) from error
        raise InputError(
            f"Cannot read {path} as {kind}: {first_line(error)}. "
            "If it is damaged, cut short or of another kind, copy or export it again."
        ) from error


def stamp(file: "h5py.File", kind: str) -> None:
    write_text(file, "format", _PREFIX + kind)
    file.attrs["version"] = FORMAT_VERSIONS[kind]


@contextmanager
def create_hdf5(path: PathLike, kind: str | None) -> Iterator["h5py.File"]:
    import h5py

    layout = None if kind is None else _CHECKED_LAYOUT
    # Through a Python file object, a full disk is an exception. HDF5's own driver can crash.
    # So can its cache of chunks, if that cannot be written as a dataset is closed.
    with (
        atomic(path) as scratch,
        open(scratch, "wb+") as raw,
        h5py.File(raw, "w", libver=layout, rdcc_nbytes=0) as file,
    ):
        if kind is not None:
            stamp(file, kind)
        yield file


def kind_of(file: "h5py.File") -> str | None:
    """Which of our formats this is, if any. A version from a later release is refused."""
    name = read_text(file, "format")
    if not (isinstance(name, str) and name.startswith(_PREFIX)):
        return None
    kind, version = name.removeprefix(_PREFIX), int(file.attrs["version"])
    if version > FORMAT_VERSIONS.get(kind, 0):
        raise InputError(
            f"{file.filename} is a {kind} file of format version {version}, which is newer than "
            "this release reads. Upgrade ddvms-jax."
        )
    # Read every header now. Later, h5py would take an optional part that is damaged for absent.
    file.visititems(lambda *_: None)
    return kind


def is_kind(path: PathLike, kind: str) -> bool:
    import h5py

    if not (os.path.isfile(path) and h5py.is_hdf5(path)):
        return False
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        return read_text(file, "format") == _PREFIX + kind


@contextmanager
def open_hdf5(path: PathLike, kind: str) -> Iterator["h5py.File"]:
    import h5py

    with reading(path, f"a ddvms {kind} file"), h5py.File(path, "r") as file:
        found = kind_of(file)
        if found != kind:
            what = f"a ddvms {found} file" if found else "an HDF5 file from another program"
            raise InputError(f"{path} is {what}. Give a ddvms {kind} file.")
        yield file


def read_array(dataset: "h5py.Dataset") -> np.ndarray:
    check_size(dataset.shape, f"'{dataset.name}' in {dataset.file.filename}")
    check_scalar(dataset, array := np.asarray(dataset[()]))
    return array


def read_optional(group: "h5py.Group", name: str) -> np.ndarray | None:
    return read_array(group[name]) if name in group else None


def write_arrays(group: "h5py.Group", **arrays: Any) -> None:
    """Store each array that is not None."""
    for name, array in arrays.items():
        if array is not None:
            write_array(group, name, array)
