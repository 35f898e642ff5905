"""Columns that are no states: counters, and flags that say whether a row's values are valid."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool

Rule = Callable[[np.ndarray], np.ndarray]

#: The names of flags, and which of their values mark a valid row.
_CONVENTIONS: dict[str, Rule] = {
    # Insight, PIVlab, DaVis and ParaView
    r"chc|(is_? ?)?valid|vector_? ?type.*|type_? ?vector.*|vtkValidPointMask": lambda x: x > 0,
    # OpenPIV
    r"flags?|mask(ed)?|invalid": lambda x: x == 0,
}
#: Their codes differ from one program to the next.
_UNKNOWN = re.compile(r"status|(qc|quality)([ _-]?flag)?", re.I)
_QUALITY = re.compile(r"s2n|sig2noise|snr|peak[ _]?ratio|correlation value.*", re.I)
_COUNTER = re.compile(r"(time[ _-]?)?step|iter(ation)?s?", re.I)


@dataclass(frozen=True)
class Flags:
    """Columns by number: all that are `aside`, and the rule of each that marks gaps."""

    aside: tuple[int, ...]
    rules: dict[int, Rule]
    note: str

    @classmethod
    def of(cls, table: np.ndarray, headings: Sequence[str]) -> Self:
        """A flag holds a few whole numbers. A column that holds others is data, by any name."""
        aside: list[int] = []
        rules: dict[int, Rule] = {}
        for index, (name, column) in enumerate(zip(headings, table.real.T, strict=False)):
            rule = next(
                (x for key, x in _CONVENTIONS.items() if re.fullmatch(key, name, re.I)), None
            )
            if rule or _UNKNOWN.fullmatch(name):
                known = column[np.isfinite(column)]
                if np.array_equal(known, known.round()) and len(np.unique(known)) <= 16:
                    aside.append(index)
                    # A flag that would void most rows has the opposite sense here.
                    rules |= {index: rule} if rule and np.mean(rule(column)) >= 0.5 else {}
            elif _QUALITY.fullmatch(name) or (
                _COUNTER.fullmatch(name)
                and np.all(column % 1 == 0)
                and np.median(np.diff(column, prepend=-1)) > 0
            ):
                aside.append(index)
        marks = " and ".join(repr(headings[index]) for index in rules)
        note = (
            f"The column(s) {', '.join(repr(headings[index]) for index in aside)} are flags or "
            "counters, and no states. To keep one, name it in states= (--states)."
        ) + (f" Values that {marks} mark as invalid are missing." if rules else "")
        return cls(tuple(aside), rules, note if aside else "")

    def invalid(self, table: np.ndarray) -> Bool[np.ndarray, " rows"]:
        each = [~rule(table[:, index].real) for index, rule in self.rules.items()]
        return np.any(each, axis=0) if each else np.zeros(len(table), bool)


NO_FLAGS = Flags((), {}, "")
