"""Dynamics with no hidden state: the coefficients obey a differential equation of their own."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self, final

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics import fusion, stepping
from ddvms_jax.dynamics.arrays import AnyArray, Coefficients, is_traced, on_host
from ddvms_jax.dynamics.field import VectorField
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.smoothing.last_state import FORGOTTEN, last_states
from ddvms_jax.dynamics.state_space import Dynamics, History, State
from ddvms_jax.dynamics.term import Parameters, Term


@final
class Markovian(Dynamics):
    """The state is the coefficients, with what the stepper keeps from one step to the next.

    `smoothing` is the time over which the model is believed more than noisy data. It is zero for
    clean data. It and `max_step` are arrays, so that a new value needs no new compilation.
    """

    field: VectorField
    stepper: diffrax.AbstractSolver = eqx.field(static=True)
    max_step: Float[AnyArray, ""]
    smoothing: Float[AnyArray, ""]

    @classmethod
    def of(
        cls,
        model: Model,
        parameters: Parameters,
        stepper: diffrax.AbstractSolver,
        max_step: float,
        smoothing: float = 0.0,
    ) -> Self:
        # Outside a trace, NumPy sums the terms with no compilation.
        model = model if is_traced(model) else on_host(model)
        field = stepping.field_of(stepper, model, parameters)
        return cls(field, stepper, np.asarray(max_step, float), np.asarray(smoothing, float))

    def plus(self, terms: Iterable[Term]) -> Self:
        return replace(self, field=self.field.plus(terms))

    def prepared(self) -> Self:
        return replace(self, field=stepping.for_loop(self.stepper, self.field))

    @property
    def lookback(self) -> float:
        return FORGOTTEN * float(self.smoothing)

    def recalled(self, history: History) -> History:
        """One sample, with its own estimate of the coefficients there."""
        return self.recalled_each([history])[0]

    def recalled_each(self, histories: Sequence[History]) -> list[History]:
        own = [history.last(1) for history in histories]
        longer = [i for i, history in enumerate(histories) if len(history.times) > 1]
        if longer and self.smoothing:
            scheme, some = (self.stepper, float(self.max_step)), [histories[i] for i in longer]
            for i, a in zip(
                longer, last_states(self.field, *scheme, some, float(self.smoothing)), strict=True
            ):
                own[i] = own[i]._replace(coefficients=a[None])
        return own

    def start(self, history: History) -> State:
        a = self.recalled(history).coefficients[-1]
        inputs = None if history.inputs is None else history.inputs[-1]
        return a, stepping.first_state(self.stepper, self.field, a, inputs)

    def step(
        self, state: State, inputs: Float[AnyArray, "3 inputs"] | None, dt: Float[AnyArray, ""]
    ) -> State:
        a, kept = state
        return stepping.take_step(self.stepper, self.field, a, kept, dt, inputs)

    def observe(self, state: State) -> Coefficients:
        return state[0]

    def steps(self, times: Float[np.ndarray, " times"]) -> stepping.Steps:
        return stepping.subdivide(times, float(self.max_step), self._r)

    def traced_steps(self, times: Float[AnyArray, " times"], most: int) -> stepping.Steps:
        return stepping.traced_subdivide(times, float(self.max_step), most)

    @property
    def takes_inputs(self) -> bool:
        return any(term.needs.inputs for term in self.field.others)

    def fusible(self, platform: str) -> bool:
        return fusion.can_fuse(self.stepper, self._r, self.field.others, platform)

    @property
    def _r(self) -> int:
        return len(jax.tree.leaves(self.field.operators)[0])
