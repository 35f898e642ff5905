"""Take many members through the time loop side by side, a stretch of ticks at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ddvms_jax.arrays import AnyArray, in_blocks, namespace
from ddvms_jax.dynamics.interface import State
from ddvms_jax.dynamics.rollout import Marching, march
from ddvms_jax.dynamics.simulator import StepInputs
from ddvms_jax.dynamics.stepping import Blend, Steps
from ddvms_jax.dynamics.stochastic.draws import BLOCK, Draws, Purpose
from ddvms_jax.placement import is_on_accelerator, note_launch
from ddvms_jax.progress import counted

#: In NumPy, unless JAX is tracing them.
Paths = Float[Any, "times members r"]

#: On a CPU, members run in batches of a power of two, up to this, so that few are compiled.
BATCH = 128
#: On a CPU, a run of fewer steps than the first takes less time than a compilation. Its batches go
#: through in blocks of one size: that of the ensemble behind a forecast.
_SHORT, _SHORT_BATCH = 1024, 32


class Push(NamedTuple):
    """What drives a member through one step. The `white` numbers only count if it `ends_tick`."""

    inputs: StepInputs
    white: Float[AnyArray, " r"]
    ends_tick: Bool[AnyArray, ""]

    @classmethod
    def for_each_step(cls, steps: int, white: Float[AnyArray, "ticks ..."], inputs: Any) -> Self:
        """With a row for each step of these ticks."""
        substeps = steps // len(white)
        ends = np.arange(steps) % substeps == substeps - 1
        return cls(inputs, jnp.repeat(white, substeps, axis=0), ends)


class MemberDrive(NamedTuple):
    """What drives some members through some ticks."""

    lengths: Float[np.ndarray, " steps"]
    white: Float[AnyArray, "members ticks r"]
    inputs: Float[AnyArray, "members steps 3 inputs"] | None


@dataclass(frozen=True, eq=False)
class Driver:
    """What drives the members with these `numbers` through a whole run.

    Their noise is multiplied by their `sizes`, and each has the `inputs` of one of the `origins`.
    """

    draws: Draws
    numbers: Int[np.ndarray, " members"]
    sizes: Float[AnyArray, " members"]
    r: int
    lengths: Float[AnyArray, " steps"]
    substeps: int
    inputs: Float[AnyArray, "origins steps 3 inputs"] | None = None
    origins: Int[np.ndarray, " members"] | None = None

    def whole(self) -> MemberDrive:
        return self._cut(0, len(self.lengths) // self.substeps)

    def stretches(self) -> Iterator[MemberDrive]:
        """Of one length, so that one compilation serves any run. The last has empty steps."""
        for first in counted("Ensemble", range(0, len(self.lengths) // self.substeps, BLOCK)):
            yield self._cut(first, BLOCK)

    def _cut(self, first: int, ticks: int) -> MemberDrive:
        steps = first * self.substeps + np.arange(ticks * self.substeps)
        rows, inputs = np.minimum(steps, len(self.lengths) - 1), None
        if self.inputs is not None and self.origins is not None:
            inputs = self.inputs[self.origins[:, None], rows]
        live = min(ticks, len(self.lengths) // self.substeps - first)
        skip = first * self.r // BLOCK
        white = self.draws.normal(Purpose.KICKS, self.numbers, live * self.r, skip)
        white = (white * self.sizes[:, None]).reshape(-1, live, self.r)
        if live < ticks:
            white = namespace(white).pad(white, ((0, 0), (0, ticks - live), (0, 0)))
        return MemberDrive(np.where(steps == rows, self.lengths[rows], 0), white, inputs)


@eqx.filter_jit
def march_members(
    dynamics: Marching, members: State, lengths: Any, white: Any, inputs: Any
) -> tuple[State, Float[AnyArray, "members steps r"]]:
    """The members at the end of a stretch, and what is observed of them after each step."""

    def march_one(member: State, white: Any, inputs: Any) -> Any:
        return march(dynamics, member, lengths, Push.for_each_step(len(lengths), white, inputs))

    return jax.vmap(march_one)(members, white, inputs)


def march_in_stretches(
    dynamics: Marching, members: State, driver: Driver, steps: Steps, paths: np.ndarray
) -> State:
    """Fill `paths` with the first members at the times of `steps`, and return all at the end.

    Its first row must hold their start. The times are interpolated as the stretches come, so that
    the steps between them are not kept.
    """

    def march_block(lengths: np.ndarray, members: State, *rows: Any) -> Any:
        return march_members(dynamics, members, lengths, *rows)

    is_short = len(steps.lengths) < _SHORT and not is_on_accelerator()
    size = _SHORT_BATCH if is_short else len(driver.numbers)
    assert steps.blend is not None
    (nodes, weights), count, offset, done = steps.blend, paths.shape[1], 0, 0
    held = paths[:1].copy()
    for lengths, *rows in driver.stretches():
        if size == len(driver.numbers):
            members, path = march_block(lengths, members, *rows)
        else:
            members, path = in_blocks(partial(march_block, lengths), size, members, *rows)
        note_launch(size, count, len(lengths), path)
        path = np.asarray(path)[:count, : np.count_nonzero(lengths)].swapaxes(0, 1)
        dropped = max(len(held) - nodes.shape[1], 0)
        held, offset = np.concatenate([held[dropped:], path]), offset + dropped
        times = slice(done, done := int(np.searchsorted(nodes[:, -1], offset + len(held))))
        paths[times] = Blend(nodes[times] - offset, weights[times]).of(held)
    return members
