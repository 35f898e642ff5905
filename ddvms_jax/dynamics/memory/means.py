"""Weighted means of several maps: of each of their steps, or of their whole paths."""

from dataclasses import replace
from typing import Any, Self, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, joined, namespace
from ddvms_jax.dynamics.interface import Dynamics, History
from ddvms_jax.dynamics.memory.kernel import KernelLags
from ddvms_jax.dynamics.memory.modal import Modal
from ddvms_jax.dynamics.memory.regressed import Regressed
from ddvms_jax.dynamics.memory.samples import Factors, Forcing, Free, Seen, State, flattened


class Mean(Dynamics):
    """The `shares` add up to 1. Training changes only the `members`."""

    members: tuple[Regressed | Modal | KernelLags, ...]
    shares: Float[AnyArray, " members"]

    @property
    def tick(self) -> float:
        return 1.0

    @property
    def length(self) -> int:
        return max(member.length for member in self.members)

    def weigh(self, guesses: list[Seen]) -> Seen:
        return self.shares @ namespace(*guesses).stack(guesses)

    def free(self) -> Free:
        return joined(*(member.free() for member in self.members))

    def with_free(self, free: Free) -> Self:
        ends = np.cumsum([member.free().size for member in self.members])
        pairs = zip(self.members, namespace(free).split(free, ends[:-1]), strict=True)
        return replace(self, members=tuple(member.with_free(part) for member, part in pairs))


@final
class MeanStep(Mean, tag="MeanStep"):
    """The members are regressions on one past, of which each reads as much as it needs.

    They cannot drift apart, so the mean does not fade. But it may be unstable where they are not.
    """

    def start(self, history: History) -> State:
        return flattened(joined(history.coefficients, history.inputs)), history.coefficients[-1]

    def step(self, state: State, dt: Any, inputs: Forcing, parameters: Factors) -> State:
        (past, latest), columns = state, len(state[0]) // self.length
        guesses = [
            x.observe(x.step((past[-x.length * columns :], latest), dt, inputs, parameters))
            for x in self.members
        ]
        seen = self.weigh(guesses)
        return joined(past[columns:], seen, inputs), seen

    def observe(self, state: State) -> Seen:
        return state[1]

    def __str__(self) -> str:
        return f"each step is the mean of those of {len(self.members)} regressions"


@final
class MeanPath(Mean, tag="MeanPath"):
    """The members each go their own way. It is bounded if they are, but fades as they part."""

    def start(self, history: History) -> tuple[State, ...]:
        return tuple(member.start(history.last(member.length)) for member in self.members)

    def step(
        self, state: tuple[State, ...], dt: Any, inputs: Forcing, parameters: Factors
    ) -> tuple[State, ...]:
        pairs = zip(self.members, state, strict=True)
        return tuple(member.step(part, dt, inputs, parameters) for member, part in pairs)

    def observe(self, state: tuple[State, ...]) -> Seen:
        return self.weigh([x.observe(part) for x, part in zip(self.members, state, strict=True)])

    def __str__(self) -> str:
        return f"the mean of the paths of {len(self.members)} models"
