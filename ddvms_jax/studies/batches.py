"""Many queries of a study, a block at a time."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.progress import counted

#: The most queries in a block, and the most values that their solutions hold.
_QUERIES, _VALUES = 256, 2**20


def solve_many(
    rom: Any,
    cases: Float[np.ndarray, "cases parameters"],
    times: Any,
    inputs: Any,
    output: str | None,
) -> Iterator[np.ndarray]:
    """A blow-up gives NaN, and nothing warns."""

    def solve(parameters: Any) -> Any:
        return rom.solve(parameters, times, inputs=inputs, output=output)

    size = int(np.clip(_VALUES // max(jax.eval_shape(solve, cases[0]).size, 1), 1, _QUERIES))
    many = jax.jit(jax.vmap(solve))
    for first in counted("Solving", range(0, len(cases), size)):
        rows = np.minimum(np.arange(first, first + size), len(cases) - 1)
        yield from np.asarray(many(cases[rows]))[: len(cases) - first]
