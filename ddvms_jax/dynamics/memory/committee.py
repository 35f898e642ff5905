"""A map whose every step is the weighted mean of several maps' steps."""

from typing import Any, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, joined
from ddvms_jax.dynamics.interface import Dynamics, History
from ddvms_jax.dynamics.memory.kernel import KernelLags
from ddvms_jax.dynamics.memory.regressed import Lagged
from ddvms_jax.dynamics.memory.samples import Factors, Forcing, Seen, State, flattened


@final
class Committee(Dynamics, tag="Committee"):
    """The `members` share one past, of which each reads as much as it needs.

    A mean of their separate paths would fade as those parted. This keeps its swing.
    """

    members: tuple[Lagged | KernelLags, ...]
    shares: Float[AnyArray, " members"]

    @property
    def tick(self) -> float:
        return 1.0

    @property
    def length(self) -> int:
        return max(member.length for member in self.members)

    def start(self, history: History) -> State:
        return flattened(joined(history.coefficients, history.inputs)), history.coefficients[-1]

    def step(self, state: State, dt: Any, inputs: Forcing, parameters: Factors) -> State:
        (past, latest), seen = state, np.zeros((), state[1].dtype)
        columns = len(past) // self.length
        for index, member in enumerate(self.members):
            recent = past[-member.length * columns :], latest
            guess = member.observe(member.step(recent, dt, inputs, parameters))
            seen = seen + self.shares[index] * guess
        return joined(past[columns:], seen, inputs), seen

    def observe(self, state: State) -> Seen:
        return state[1]

    def __str__(self) -> str:
        return f"each step is the mean of those of {len(self.members)} regressions"
