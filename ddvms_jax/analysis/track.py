"""A filter's way through a long sequence of events, a stretch at a time, and back."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ddvms_jax.analysis.kalman import Bank, Event, Kalman, Normal, Record
from ddvms_jax.progress import counted

#: The smoother holds a covariance for each event of a stretch, and a bank for each stretch.
STRETCH = 64


class Stretch(NamedTuple):
    """Some events, the `bank` before them, and what the filter made of them."""

    bank: Bank
    events: Event
    record: Record

    def plus(self, later: "Stretch") -> "Stretch":
        return Stretch(self.bank, *stacked([self[1:], later[1:]]))


class Compiled(NamedTuple):
    """A `Kalman`, taken apart and put on the device once. That takes longer than a step."""

    structure: Any
    leaves: tuple[Any, ...]

    @classmethod
    def of(cls, kalman: Kalman) -> Self:
        leaves, structure = jax.tree.flatten(kalman)
        return cls(_Structure(structure), tuple(jax.device_put(leaves)))

    def filtered(self, bank: Bank, events: Event) -> tuple[Bank, Stretch]:
        count = len(events.time)
        later, record = _called("filtered", *self, bank, _padded(events), count)
        return later, Stretch(bank, events, _first(record, count))

    def smoothed(self, stretches: Sequence[Stretch]) -> Normal:
        """Along the filters that the last best one descends from."""
        index, size = stretches[-1].record.best[-1], stretches[0].bank.beliefs.mean.shape[1]
        adjoint, parts = Normal(np.zeros(size), np.zeros((size, size))), []
        for bank, events, record in counted("Smoothing", stretches[::-1]):
            count, filters = len(events.time), np.zeros(STRETCH, int)
            for row in reversed(range(count)):
                filters[row] = index = record.parents[row, index]
            start = Normal(*(np.asarray(x)[index] for x in bank.beliefs))
            path, adjoint = _called(
                "smoothed", *self, start, filters, _padded(events), count, adjoint
            )
            parts.append(_first(path, count))
        return stacked(parts[::-1])


class _Structure:
    """A tree's definition, which remembers its hash."""

    def __init__(self, definition: Any) -> None:
        self.definition, self._hash = definition, hash(definition)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self is other or self.definition == other.definition


def _call(method: str, structure: _Structure, leaves: Any, *arguments: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return getattr(structure.definition.unflatten(leaves), method)(*arguments)


_called = jax.jit(_call, static_argnums=(0, 1))


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees) if trees[1:] else trees[0]


def _padded(events: Event) -> Event:
    rows = np.arange(STRETCH)
    return Event(*(x.take(rows, axis=0, mode="clip") for x in events))


def _first(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: np.asarray(x)[:count].copy(), tree)
