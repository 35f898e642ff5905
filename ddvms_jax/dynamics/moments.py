"""The means and variances of many changed models' runs, under one vmap."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.rollout import chunks, march, start_at
from ddvms_jax.dynamics.stepping import Samples, Steps
from ddvms_jax.dynamics.term import Term

Members = Float[np.ndarray, "members r"]


def ensemble_moments(
    dynamics: Equation,
    extras: Term,
    starts: Members,
    steps: Steps,
    inputs: Samples | None,
    parts: int,
) -> tuple[Float[np.ndarray, "members parts r"], Members]:
    """Each member's means over equal parts of the time, and its variances over all of it.

    `extras` holds a further term for each member.
    """
    carry, sums, total = None, np.zeros((2, len(starts), parts, starts.shape[1])), 0.0
    for _, lengths, samples in chunks(steps, inputs):
        ends = (total + np.cumsum(lengths)) * parts / steps.lengths.sum()
        edges = np.clip(np.append(total * parts / steps.lengths.sum(), ends) - np.c_[:parts], 0, 1)
        rows, total = (lengths, samples, np.diff(edges)), total + lengths.sum()
        carry, sums = _add_moments(dynamics.strip(), extras, starts, carry, sums, rows)
    with np.errstate(all="ignore"):
        first, second = np.asarray(sums)
        return starts[:, None] + first, second.mean(axis=1) - first.mean(axis=1) ** 2


@eqx.filter_jit
def _add_moments(
    dynamics: Equation, extras: Any, starts: Any, states: Any, sums: Any, rows: Any
) -> Any:
    (lengths, inputs, weights), field = rows, dynamics.field

    def one(extra: Term, start: Any, state: Any) -> Any:
        # Not summed into the operators, so that the members share one tensor.
        own = replace(dynamics, model=replace(field, others=(*field.others, extra)))
        state = start_at(own, start, inputs) if state is None else state
        end, path = march(own, state, lengths, inputs)
        return end, jnp.stack([weights @ (path - start), weights @ (path - start) ** 2])

    states, more = jax.vmap(one, out_axes=(0, 1))(extras, starts, states)
    return states, sums + more
