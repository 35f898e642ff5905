"""The files that some data came from, so that nothing is written over them."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ddvms_jax.errors import InputError


@dataclass(frozen=True, eq=False)
class Sources:
    """They are known only to this process, and no file of ours records them."""

    paths: tuple[Path, ...] = ()

    @classmethod
    def of(cls, paths: Iterable[str | os.PathLike[str]]) -> Self:
        return cls(tuple(dict.fromkeys(Path(path).absolute() for path in paths)))

    def __add__(self, other: "Sources") -> "Sources":
        return Sources(self.paths + other.paths)

    def check_spared(self, *targets: str | os.PathLike[str]) -> None:
        """Files are told by identity, not by name, so links are seen through."""
        existing = {key: target for target in targets if (key := _identity(target))}
        for path in self.paths if existing else ():
            if (key := _identity(path)) in existing:
                raise InputError(
                    f"{existing[key]} is also an input, and would be lost. Choose another output."
                )


#: One shared instance, so that models with no sources have equal pytree structures.
NO_SOURCES = Sources()


def _identity(path: str | os.PathLike[str]) -> tuple[int, int] | None:
    with suppress(OSError):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return None
