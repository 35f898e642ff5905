"""OpenFOAM's files of fields and of labels, in text or binary, at their full precision."""

import gzip
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from ddvms_jax.data.limits import check_size

COMPONENTS = {"Scalar": 1, "SphericalTensor": 1, "Vector": 3, "SymmTensor": 6, "Tensor": 9}
#: A symmetric tensor is xx xy xz yy yz zz in a file, and xx yy zz xy yz xz here, as in VTK.
SYMMETRIC_ORDER = [0, 3, 5, 1, 4, 2]
HEAD = 2**14

_COMMENT = rb"/\*.*?\*/|//[^\n]*"
_INTERNAL = re.compile(_COMMENT + rb"|(?<![\w$.:/{])(internalField)\s", re.S)
_LIST = re.compile(
    rb"(?:\s|" + _COMMENT + rb")*(?:nonuniform\s+(?:List<\w+>\s*)?)?(\d+)\s*([({])", re.S
)
_MACRO = re.compile(r"\$\{?[:/.]*([\w./]+)\}?")
_DEEPEST = 8


def exists(path: Path) -> bool:
    return path.is_file() or path.with_name(f"{path.name}.gz").is_file()


@dataclass(frozen=True, eq=False)
class FoamFile:
    path: Path
    raw: bytes

    @classmethod
    def read(cls, path: Path, count: int = -1) -> Self:
        """Its first `count` bytes, or all."""
        packed = not path.exists() and exists(path)
        stored = path.with_name(f"{path.name}.gz") if packed else path
        check_size((stored.stat().st_size // 2,), f"Parsing {stored}")
        with gzip.open(stored) if packed else stored.open("rb") as file:
            return cls(path, file.read(count))

    @cached_property
    def header(self) -> re.Match[bytes] | None:
        return re.search(rb'\bFoamFile\s*\{((?:"[^"]*"|[^}])*)\}', self.raw[:HEAD])

    def says(self, key: str) -> str:
        """An entry of the header."""
        found = self.header and re.search(
            rb'\b%b\s+("[^"]*"|[^;]*);' % key.encode(), self.header[1]
        )
        return found[1].decode(errors="replace").strip('" ') if found else ""

    @property
    def components(self) -> int | None:
        """Of a field on the cells. None for anything else."""
        found = re.fullmatch(r"vol(\w+)Field", self.says("class"))
        return COMPONENTS.get(found[1]) if found else None

    def dtype(self, kind: str) -> np.dtype:
        """Of a binary "scalar" or "label"."""
        bits = re.search(rf"{kind}=(\d+)", self.says("arch"))
        size = int(bits[1]) // 8 if bits else {"scalar": 8, "label": 4}[kind]
        return np.dtype(
            f"{'>' if 'MSB' in self.says('arch') else '<'}{'i' if kind == 'label' else 'f'}{size}"
        )

    def labels(self) -> np.ndarray:
        if self.header is None or (found := _LIST.match(self.raw, self.header.end())) is None:
            raise ValueError("it holds no list")
        return self._list(found, 1, "label")[0].astype(int).ravel()

    @property
    def is_uniform(self) -> bool:
        return _LIST.match(self.raw, self._start) is None

    def internal_field(self) -> tuple[np.ndarray, int]:
        """A row for each cell, or a single one for all. And where in the file it ends."""
        width = self.components or 1
        if found := _LIST.match(self.raw, self._start):
            return self._list(found, width, "scalar")
        stop = self.raw.index(b";", self._start)
        text = self._expanded(_plain(self.raw[self._start : stop]))
        if "nonuniform" in text:
            return FoamFile(self.path, b"internalField " + text.encode() + b";")._listed(
                width
            ), stop
        return _numbers(text.strip().removeprefix("uniform").encode()).reshape(1, width), stop

    def _listed(self, width: int) -> np.ndarray:
        found = _LIST.match(self.raw, self._start)
        assert found is not None
        return self._list(found, width, "scalar")[0]

    @cached_property
    def _start(self) -> int:
        found = next((x for x in _INTERNAL.finditer(self.raw) if x[1]), None)
        if found is None:
            raise ValueError("it has no internalField")
        return found.end()

    def _list(self, found: re.Match[bytes], width: int, kind: str) -> tuple[np.ndarray, int]:
        count, start = int(found[1]), found.end()
        check_size((count, width), f"The list in {self.path}")
        if self.says("format") == "binary" and found[2] == b"(":
            values = np.frombuffer(self.raw, self.dtype(kind), count * width, start)
            return values.astype(float).reshape(count, width), start + values.nbytes + 1
        if found[2] == b"{":
            stop = self.raw.index(b"}", start) + 1
            return np.tile(_numbers(self.raw[start : stop - 1]), (count, 1)), stop
        stop = self.raw.index(b")", start) + 1 if width == 1 else self.raw.index(b";", start)
        return _numbers(self.raw[start:stop]).reshape(count, width), stop

    def _expanded(self, text: str) -> str:
        """With the values of its macros. Code and calculations are not run."""
        entries = dict(self._entries(_plain(self.raw[: self._start]), self.path.parent, 0))
        for _ in range(_DEEPEST):
            text = _MACRO.sub(lambda x: entries.get(re.split("[./]", x[1])[-1], x[0]), text)
        if found := re.search(r"[$#][\w{:]+", text):
            raise ValueError(
                f"its internalField needs {found[0]}, which only OpenFOAM can work out"
            )
        return text

    def _entries(self, text: str, folder: Path, depth: int) -> Iterator[tuple[str, str]]:
        case = self.path.parent.parent
        case = case.parent if case.name.startswith("processor") else case
        places = {
            "<case>": case,
            "$FOAM_CASE": case,
            "<constant>": case / "constant",
            "<system>": case / "system",
        }
        for included, name, value in re.findall(
            r'#s?include\w*\s+"([^"]+)"|(?<![#\w])(\w+)\s+([^;{}#]+);', text
        ):
            first, _, rest = included.partition("/")
            path = places[first] / rest if first in places else folder / included
            if name:
                yield name, value
            elif path.is_file() and depth < _DEEPEST:
                yield from self._entries(_plain(FoamFile.read(path).raw), path.parent, depth + 1)


def _plain(raw: bytes) -> str:
    return re.sub(_COMMENT, b" ", raw, flags=re.S).decode(errors="replace")


def _numbers(raw: bytes) -> np.ndarray:
    return np.array(raw.translate(bytes.maketrans(b"()", b"  ")).split(), float)
