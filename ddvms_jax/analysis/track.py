"""A filter's way through a long sequence of events, a stretch at a time, and back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from ddvms_jax.analysis.kalman import Bank, Event, Kalman, Normal
from ddvms_jax.arrays import AnyArray, is_traced, namespace, on_host
from ddvms_jax.progress import counted

#: The smoother holds a covariance for each event of a stretch, and a bank for each stretch.
STRETCH = 64


class Passage(NamedTuple):
    """Some events, the `bank` before them, and the `best` filter after them.

    `parents` says whose estimate each filter held after each event.
    """

    bank: Bank
    events: Event
    parents: Int[AnyArray, "events filters"]
    best: Int[AnyArray, ""]

    def extend(self, later: "Passage") -> "Passage":
        events, parents = join_rows([(x.events, x.parents) for x in (self, later)])
        return Passage(self.bank, events, parents, later.best)


class Tracker(NamedTuple):
    """Runs a `Kalman`. It is taken apart once, since that takes longer than a step of the filter.

    `structure` is the definition of its tree, and the leaves that are not arrays.
    """

    structure: tuple[Any, tuple[Any, ...]]
    arrays: list[Array | None]

    @classmethod
    def of(cls, kalman: Kalman) -> Self:
        leaves, definition = jax.tree.flatten(kalman)
        arrays, others = eqx.partition(leaves, eqx.is_array)
        return cls((definition, tuple(others)), jax.device_put(arrays))

    def filter(self, bank: Bank, events: Event) -> tuple[Bank, Passage, Normal]:
        """The bank after the events, their stretch, and the coefficients at them."""
        later, (coefficients, best, parents) = self._run(Kalman.filter, bank, events)
        return later, Passage(bank, events, parents, best[-1]), coefficients

    def smooth(self, stretches: Sequence[Passage]) -> Normal:
        """The coefficients at the events, along the filters that the last best descends from."""
        size, parts = stretches[0].bank.beliefs.mean.shape[1], []
        index, adjoint = stretches[-1].best, Normal(np.zeros(size), np.zeros((size, size)))
        for bank, events, parents, _ in counted("Smoothing", stretches[::-1]):
            ends = bank, index, adjoint
            (index, adjoint), path = self._run(Kalman.smooth, ends, (events, parents))
            parts.append(path)
        return join_rows(parts[::-1])

    def _run(self, method: Callable[..., Any], ends: Any, rows: Any) -> tuple[Any, Any]:
        """What a method of the filter carries through the rows, and what it gives for each.

        Plain calls pad the rows to a stretch, so that one compilation serves any count of them.
        JAX could not differentiate such a loop in reverse.
        """
        if is_traced(self.arrays, ends, rows):
            return _call(method, *self, ends, rows, None)
        count = len(jax.tree.leaves(rows)[0])
        padded = np.minimum(np.arange(STRETCH), count - 1)
        carried, outputs = _call(
            method, *self, ends, jax.tree.map(lambda x: x[padded], rows), count
        )
        return carried, jax.tree.map(lambda x: x[:count].copy(), on_host(outputs))


@partial(jax.jit, static_argnums=(0, 1))
def _call(
    method: Callable[..., Any], structure: Any, arrays: list[Any], ends: Any, rows: Any, count: Any
) -> Any:
    definition, others = structure
    kalman = definition.unflatten(eqx.combine(arrays, list(others)))
    with jax.default_matmul_precision("highest"):
        return method(replace(kalman, guarded=count is None), ends, rows, count)


def join_rows(trees: Sequence[Any]) -> Any:
    """One tree with the rows of them all."""
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *parts: namespace(*parts).concatenate(parts), *trees)
