"""The physical variables that a state is made of."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, final

import numpy as np
from jaxtyping import Int

from ddvms_jax.data import checks
from ddvms_jax.data.storable import Storable
from ddvms_jax.errors import InputError

_COMPONENT = re.compile(r"(.+?)[ _.:-]?[xyz]", re.I)


@final
@dataclass(frozen=True)
class Variable(Storable, tag="Variable"):
    """Every `step`-th unknown from `start` on. Variables of one `vector` share a scale."""

    name: str
    shape: tuple[int, ...]
    start: int
    step: int
    vector: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def unknowns(self) -> slice:
        return slice(self.start, self.start + self.step * self.size, self.step)

    def of(self, states: Any) -> np.ndarray:
        """Its values, from flattened states."""
        return states[..., self.unknowns].reshape((*states.shape[:-1], *self.shape))


@final
@dataclass(frozen=True, eq=False)
class Variables(Storable, Mapping[str, int], tag="Variables"):
    """Reads as a dictionary from each name to its number of unknowns."""

    members: tuple[Variable, ...] = ()

    @classmethod
    def blocks(
        cls, shapes: Mapping[str, tuple[int, ...]], vectors: Sequence[str] | None = None
    ) -> Self:
        """One after another."""
        starts = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
        rows = zip(shapes.items(), starts, vectors or vector_names(list(shapes)), strict=False)
        return cls(tuple(Variable(*item, start, 1, vector) for item, start, vector in rows))

    @classmethod
    def components(
        cls, names: Sequence[str], shape: tuple[int, ...], vectors: Sequence[str]
    ) -> Self:
        """Along the last axis of the field."""
        rows = enumerate(zip(names, vectors, strict=True))
        return cls(
            tuple(Variable(name, shape, k, len(names), vector) for k, (name, vector) in rows)
        )

    def paired(self, unknowns: int) -> "Variables":
        """For the real parts of so many unknowns, followed by the imaginary ones."""
        later = (replace(x, name=f"Im {x.name}", start=x.start + unknowns) for x in self.members)
        return Variables((*self.members, *later))

    def unpaired(self) -> "Variables":
        return Variables(self.members[: len(self) // 2])

    def named(self, name: str) -> Variable:
        for variable in self.members:
            if variable.name == name:
                return variable
        fix = f"Choose from: {', '.join(self)}" if self else "Name them with variables={...}"
        raise InputError(f"There is no variable {name!r}. {fix}.")

    def quantities(self, unknowns: int) -> dict[str, Int[np.ndarray, "points components"]]:
        """The unknowns of each scalar or vector. With no variables, all unknowns are "state"."""
        every, found = np.arange(unknowns), {}
        for name, members in self.vectors().items():
            parts = [every[variable.unknowns] for variable in members]
            alike = len(set(map(len, parts))) == 1
            found[name] = np.stack(parts, axis=1) if alike else np.concatenate(parts)[:, None]
        return found or {"state": every[:, None]}

    def vectors(self) -> dict[str, list[Variable]]:
        groups: dict[str, list[Variable]] = {}
        for variable in self.members:
            groups.setdefault(variable.vector, []).append(variable)
        return groups

    def __getitem__(self, name: str) -> int:
        return self._sizes[name]

    @cached_property
    def _sizes(self) -> dict[str, int]:
        return {variable.name: variable.size for variable in self.members}

    def __iter__(self) -> Iterator[str]:
        return (variable.name for variable in self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return repr(self._sizes)


def vector_names(names: Sequence[str]) -> list[str]:
    """Names that differ only in a final x, y or z are the components of one vector."""
    stems = [match[1] if (match := _COMPONENT.fullmatch(name)) else None for name in names]
    return [s if s and stems.count(s) > 1 else n for n, s in zip(names, stems, strict=True)]


def as_variables(given: Any, unknowns: int) -> Variables:
    if given is None:
        return Variables()
    if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InputError('Give the variables as names and sizes, such as {"u": 400, "p": 200}.')
    if not isinstance(given, Variables):
        given = Variables.blocks({name: _shape(size, name) for name, size in given.items()})
    if given and (total := sum(given.values())) != unknowns:
        raise InputError(
            f"The variables {given} add up to {total} unknowns, but a state has {unknowns}. "
            "List every block, in order."
        )
    return given


def _shape(size: Any, name: str) -> tuple[int, ...]:
    lengths = size if isinstance(size, tuple | list) else (size,)
    return tuple(checks.whole_number(n, f"The size of the variable {name!r}") for n in lengths)
