"""Spin the ocean up on a coarse grid, and go on with a fine one."""

from dataclasses import dataclass

import jax.numpy as jnp

from fom.qge.solver import QGE, State


@dataclass(frozen=True)
class CoarseStart:
    """`coarse` advances the flow until t = `switch`, and `fine` after that.

    The state is always the fine solver's. Both keep sine series, so the coarse one is its
    leading part, and passing between them loses nothing.
    """

    coarse: QGE
    fine: QGE
    switch: float

    def start(self) -> State:
        return self.fine.start()

    def observe(self, state: State) -> State:
        return self.fine.observe(state)

    def advance(self, state: State, until: float) -> State:
        if state["time"] < self.switch:
            _, _, across, along = self.coarse.start()["spectrum"].shape
            whole = jnp.asarray(state["spectrum"])
            leading = state | {"spectrum": whole[..., :across, :along]}
            state = self.coarse.advance(leading, min(until, self.switch))
            state["spectrum"] = whole.at[..., :across, :along].set(state["spectrum"])
        return self.fine.advance(state, until)
