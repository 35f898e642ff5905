"""Many trajectories under one vmap, a stretch of the steps at once."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.field import VectorField
from ddvms_jax.dynamics.integrate import chunks, march
from ddvms_jax.dynamics.stepping import Samples, Steps
from ddvms_jax.dynamics.term import Term

Members = Float[np.ndarray, "members r"]


def ensemble_steps(
    stepper: diffrax.AbstractSolver,
    field: VectorField,
    starts: Members,
    speeds: Float[np.ndarray, " members"],
    steps: Steps,
    inputs: Samples | None,
) -> Iterator[tuple[slice, Float[np.ndarray, "times members r"]]]:
    """The states at some of the times, and which those are. Each member has its own clock."""
    yield slice(0, 1), starts[None]
    carry = (starts, None)
    for first, lengths, samples in chunks(steps, inputs):
        carry, paths = _march_all(stepper, field, carry, speeds, lengths, samples)
        ends = np.searchsorted(steps.reached, [first, first + len(lengths)], "right")
        rows = slice(*ends.tolist())
        yield rows, np.asarray(paths)[:, steps.reached[rows] - first - 1].swapaxes(0, 1)


def ensemble_moments(
    stepper: diffrax.AbstractSolver,
    field: VectorField,
    extras: Term,
    starts: Members,
    steps: Steps,
    inputs: Samples | None,
    parts: int,
) -> tuple[Float[np.ndarray, "members parts r"], Members]:
    """Each member's means over equal parts of the time, and its variances over all of it.

    `extras` holds a further term for each member.
    """
    carry, sums, total = (starts, None), np.zeros((2, len(starts), parts, starts.shape[1])), 0.0
    for _, lengths, samples in chunks(steps, inputs):
        ends = (total + np.cumsum(lengths)) * parts / steps.lengths.sum()
        edges = np.clip(np.append(total * parts / steps.lengths.sum(), ends) - np.c_[:parts], 0, 1)
        rows, total = (lengths, samples, np.diff(edges)), total + lengths.sum()
        carry, sums = _add_moments(stepper, field, extras, starts, carry, sums, rows)
    with np.errstate(all="ignore"):
        first, second = np.asarray(sums)
        return starts[:, None] + first, second.mean(axis=1) - first.mean(axis=1) ** 2


@eqx.filter_jit
def _march_all(
    stepper: Any, field: Any, starts: Any, speeds: Any, lengths: Any, inputs: Any
) -> Any:
    return jax.vmap(lambda x, speed: march(stepper, field, x, speed * lengths, inputs))(
        starts, speeds
    )


@eqx.filter_jit
def _add_moments(
    stepper: Any, field: Any, extras: Any, origins: Any, carry: Any, sums: Any, rows: Any
) -> Any:
    lengths, inputs, weights = rows

    def one(extra: Term, origin: Any, start: Any) -> Any:
        # Not summed into the operators, so that the members share one tensor.
        own = replace(field, others=(*field.others, extra))
        end, path = march(stepper, own, start, lengths, inputs)
        return end, jnp.stack([weights @ (path - origin), weights @ (path - origin) ** 2])

    carry, more = jax.vmap(one, out_axes=(0, 1))(extras, origins, carry)
    return carry, sums + more
