"""A filter's way through a long sequence of events, a stretch at a time, and back."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ddvms_jax.analysis.events import Columns, Table
from ddvms_jax.analysis.kalman import FILTERS, Bank, Kalman, Normal
from ddvms_jax.progress import counted

#: The smoother holds a covariance for each event of a stretch, and a bank for each stretch.
STRETCH = 64


class Stretch(NamedTuple):
    """Some events, the `bank` before them, and what the filter made of them.

    A row of the `lineage` holds the best filter, and then the parent of each.
    """

    bank: Bank
    events: Table
    lineage: np.ndarray

    def plus(self, later: "Stretch") -> "Stretch":
        return Stretch(self.bank, *map(np.concatenate, zip(self[1:], later[1:], strict=True)))


class Compiled(NamedTuple):
    """A `Kalman`, taken apart and put on the device once. That takes longer than a step."""

    structure: Any
    columns: Columns
    leaves: tuple[Any, ...]

    @classmethod
    def of(cls, kalman: Kalman, columns: Columns) -> Self:
        leaves, structure = jax.tree.flatten(kalman)
        return cls(_Structure(structure), columns, tuple(jax.device_put(leaves)))

    def filtered(self, bank: Bank, events: Table) -> tuple[Bank, Stretch, Normal]:
        """The bank after the events, their stretch, and the coefficients at them."""
        later, record = _called(_filtered, *self, _padded(events), bank)
        record = np.asarray(record)[: len(events)].copy()
        lineage = record[:, -1, : FILTERS + 1].astype(int)
        r = record.shape[1] - 2
        return later, Stretch(bank, events, lineage), Normal(record[:, r, :r], record[:, :r, :r])

    def smoothed(self, stretches: Sequence[Stretch]) -> Normal:
        """Along the filters that the last best one descends from."""
        index, size = stretches[-1].lineage[-1, 0], stretches[0].bank.beliefs.mean.shape[1]
        adjoint, parts = Normal(np.zeros(size), np.zeros((size, size))), []
        for bank, events, lineage in counted("Smoothing", stretches[::-1]):
            filters = np.zeros(STRETCH, int)
            for row in reversed(range(len(events))):
                filters[row] = index = lineage[row, 1 + index]
            start = Normal(*(np.asarray(x)[index] for x in bank.beliefs))
            path, adjoint = _called(_smoothed, *self, _padded(events), start, filters, adjoint)
            parts.append(Normal(*(np.asarray(x)[: len(events)].copy() for x in path)))
        return stacked(parts[::-1])


class _Structure:
    """A tree's definition, which remembers its hash."""

    def __init__(self, definition: Any) -> None:
        self.definition, self._hash = definition, hash(definition)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self is other or self.definition == other.definition


@partial(jax.jit, static_argnums=(0, 1, 2))
def _called(
    job: Any, structure: _Structure, columns: Columns, leaves: Any, table: Table, *arguments: Any
) -> Any:
    events = columns.of(table)
    count = jnp.isfinite(events.time).sum()
    with jax.default_matmul_precision("highest"):
        return job(structure.definition.unflatten(leaves), events, count, *arguments)


def _filtered(kalman: Kalman, events: Any, count: Any, bank: Bank) -> tuple[Bank, Any]:
    """For each event one matrix, so that one array comes back: covariance, mean and lineage."""
    later, ((mean, covariance), best, parents) = kalman.filtered(bank, events, count)
    parts = covariance, mean[:, None], jnp.column_stack([best, parents])[:, None]
    width = max(x.shape[2] for x in parts)
    return later, jnp.hstack([jnp.pad(x, ((0, 0), (0, 0), (0, width - x.shape[2]))) for x in parts])


def _smoothed(
    kalman: Kalman, events: Any, count: Any, start: Normal, filters: Any, adjoint: Normal
) -> Any:
    return kalman.smoothed(start, filters, events, count, adjoint)


def stacked(parts: Sequence[Normal]) -> Normal:
    return Normal(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]


def _padded(events: Table) -> Table:
    table = np.full((STRETCH, events.shape[1]), np.nan)
    table[: len(events)] = events
    return table
