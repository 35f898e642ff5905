"""Lines of C that compute on one array of doubles, `w`, and the tables of constants they read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

_COUNTERS = "ijk"


class Cells(NamedTuple):
    """An array that is only known at run time, as the place in `w` of each of its entries.

    So reshaping, slicing and joining cost nothing. Integers and truth values are doubles too.
    """

    places: Int[np.ndarray, "..."]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape


Value = Cells | np.ndarray


def entries(value: Value) -> np.ndarray:
    return value.places if isinstance(value, Cells) else value


def like(value: Value, rearranged: np.ndarray) -> Value:
    """`rearranged` is a rearrangement of the value's `entries`."""
    return Cells(np.asarray(rearranged)) if isinstance(value, Cells) else np.asarray(rearranged)


def literal(number: float) -> str:
    if np.isfinite(number):
        return repr(float(number))
    return "NAN" if np.isnan(number) else "-" * int(number < 0) + "INFINITY"


class Program:
    """It grows as functions are written into it. Every name in it starts with the `prefix`."""

    def __init__(self, prefix: str = "") -> None:
        self.prefix = prefix
        self.lines: list[str] = []
        self.size = 0
        self._tables: dict[tuple[str, bytes], tuple[str, str]] = {}
        self._depth = 0

    def write(self, line: str) -> None:
        self.lines.append("    " * self._depth + line)

    @contextmanager
    def block(self, heading: str) -> Iterator[None]:
        self.write(f"{heading} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.write("}")

    def new(self, shape: Sequence[int]) -> Cells:
        first, self.size = self.size, self.size + int(np.prod(shape))
        return Cells(np.arange(first, self.size).reshape(shape))

    def at(self, value: Value, counters: Sequence[str] = _COUNTERS) -> str:
        """The entry that the counters point to, one for each axis."""
        held = entries(value)
        if isinstance(value, Cells):
            return f"w[{self._place(held, counters)}]"
        if np.all(held == held.flat[0]):
            return f"({literal(held.flat[0])})"
        position = self._place(np.arange(held.size).reshape(held.shape), counters)
        return f"{self._table('double', held.astype(float))}[{position}]"

    def each(self, shape: Sequence[int], statement: str) -> None:
        pairs = zip(_COUNTERS, shape, strict=False)
        loops = "".join(f"for (int {i} = 0; {i} < {n}; {i}++) " for i, n in pairs if n > 1)
        self.write(loops + statement)

    def assign(self, target: Cells, formula: str, *operands: Value) -> Cells:
        """Entry by entry. The formula has a numbered field for each operand."""
        if size := target.places.size:
            shape = (size // target.shape[-1], target.shape[-1]) if target.shape else (1, 1)
            spread = (np.broadcast_to(entries(x), target.shape).reshape(shape) for x in operands)
            terms = map(self.at, map(like, operands, spread))
            entry = self.at(Cells(target.places.reshape(shape)))
            self.each(shape, f"{entry} = {formula.format(*terms)};")
        return target

    def copy(self, value: Value) -> Cells:
        return self.assign(self.new(value.shape), "{0}", value)

    def text(self) -> str:
        return "\n".join([*(text for _, text in self._tables.values()), "", *self.lines])

    def _place(self, places: np.ndarray, counters: Sequence[str]) -> str:
        """By strides if the places are even, and otherwise through a table."""
        first, axes = int(places.flat[0]), np.eye(places.ndim, dtype=int)
        strides = [
            int(places[tuple(x * (n > 1))]) - first for x, n in zip(axes, places.shape, strict=True)
        ]
        if not np.array_equal(first + np.tensordot(strides, np.indices(places.shape), 1), places):
            position = self._place(np.arange(places.size).reshape(places.shape), counters)
            return f"{self._table('int', places.astype(int))}[{position}]"
        terms = (
            f"{n} * {i}".removeprefix("1 * ") for i, n in zip(counters, strides, strict=False) if n
        )
        return " + ".join([str(first), *terms] if first else terms) or "0"

    def _table(self, kind: str, values: np.ndarray) -> str:
        if (key := (kind, values.tobytes())) not in self._tables:
            name, words = (
                f"{self.prefix}table{len(self._tables)}",
                list(map(str if kind == "int" else literal, values.flat)),
            )
            step = 16 if kind == "int" else 4
            rows = (", ".join(words[first : first + step]) for first in range(0, len(words), step))
            body = ",\n    ".join(rows)
            self._tables[key] = (
                name,
                f"static const {kind} {name}[{len(words)}] = {{\n    {body}}};",
            )
        return self._tables[key][0]
