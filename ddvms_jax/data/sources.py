"""The files that some data came from, so that nothing is written over them."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from ddvms_jax.data.storable import Storable
from ddvms_jax.errors import InputError

PathLike = str | os.PathLike[str]
#: A file's length, and a digest of samples of its bytes.
Fingerprint = tuple[int, int]

#: A large file is sampled, so that a series of thousands costs little beside reading it.
_SAMPLES, _SAMPLE_BYTES = 16, 4096
#: More files than this are a series, which grows by new files and not by longer ones.
_MOST_LOGS = 256


@dataclass(frozen=True, eq=False)
class Sources(Storable, tag="Sources"):
    """`paths` are known only to this process. A model's file keeps only the `fingerprints`.

    Those give away no names, and find the data wherever it has been moved or copied to.
    """

    paths: tuple[Path, ...] = ()
    fingerprints: frozenset[Fingerprint] = frozenset()

    @classmethod
    def of(cls, paths: Iterable[PathLike]) -> Self:
        return cls(tuple(dict.fromkeys(Path(path).absolute() for path in paths)))

    def __bool__(self) -> bool:
        return bool(self.paths or self.fingerprints)

    def __add__(self, other: "Sources") -> "Sources":
        if set(other.paths) <= set(self.paths) and other.fingerprints <= self.fingerprints:
            return self
        if not self:
            return other
        if self.fingerprints or other.fingerprints:
            self, other = self.add_fingerprints(), other.add_fingerprints()
        paths = tuple(dict.fromkeys(self.paths + other.paths))
        return Sources(paths, self.fingerprints | other.fingerprints)

    def add_fingerprints(self) -> "Sources":
        """For a model. Plain snapshots go without, so that they may replace a copy of theirs."""
        if self.fingerprints or not self.paths:
            return self
        found = (_read_fingerprint(path, _size(path)) for path in self.paths)
        return Sources(self.paths, frozenset(filter(None, found)))

    def stored(self) -> dict[str, Any]:
        return {"fingerprints": np.array(sorted(self.fingerprints), np.int64).reshape(-1, 2)}

    @classmethod
    def from_stored(cls, parts: dict[str, Any]) -> Any:
        return cls((), frozenset(map(tuple, parts["fingerprints"].tolist()))) or NO_SOURCES

    def check_spared(self, *targets: PathLike) -> None:
        """Files are told by identity or by content, not by name, so links are seen through."""
        existing = {key: target for target in targets if (key := _identity(target))}
        inputs = set(map(_identity, self.paths)) if existing else set()
        for key, target in existing.items():
            if key in inputs:
                raise InputError(
                    f"{target} is also an input, and would be lost. Choose another output."
                )
            if self._has_fingerprint_of(target):
                raise InputError(
                    f"{target} is also an input: it holds the data that the model was fitted to, "
                    "which would be lost. Choose another output."
                )

    @cached_property
    def _lengths(self) -> set[int]:
        return {length for length, _ in self.fingerprints}

    def _has_fingerprint_of(self, path: PathLike) -> bool:
        """A log that has grown since the fit still starts with what was fitted."""
        size = _size(path)
        lengths = self._lengths if len(self._lengths) <= _MOST_LOGS else self._lengths & {size}
        return any(_read_fingerprint(path, n) in self.fingerprints for n in lengths if n <= size)


#: One shared instance, so that models with no sources have equal pytree structures.
NO_SOURCES = Sources()


def _identity(path: PathLike) -> tuple[int, int] | None:
    with suppress(OSError):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return None


def _size(path: PathLike) -> int:
    return os.path.getsize(path) if os.path.isfile(path) else 0


def _read_fingerprint(path: PathLike, length: int) -> Fingerprint | None:
    """Of the file's first `length` bytes. None if there is nothing to read."""
    if length == 0:
        return None
    digest, width = hashlib.blake2b(digest_size=7), min(length, _SAMPLE_BYTES)
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        for index in range(_SAMPLES):
            file.seek((length - width) * index // (_SAMPLES - 1))
            digest.update(file.read(width))
        return length, int.from_bytes(digest.digest())
    return None
