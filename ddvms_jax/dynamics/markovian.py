"""Dynamics with no hidden state: the coefficients obey a differential equation of their own."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients, as_rows, is_traced, on_host
from ddvms_jax.dynamics import fusion, stepping
from ddvms_jax.dynamics.field import VectorField
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.smoothing.flow import flow
from ddvms_jax.dynamics.smoothing.knots import Stretch, make_knots
from ddvms_jax.dynamics.smoothing.last_state import FORGOTTEN, last_states
from ddvms_jax.dynamics.smoothing.other_steppers import stepped_afresh
from ddvms_jax.dynamics.solvers import RK4
from ddvms_jax.dynamics.state_space import Dynamics, History, State, Window
from ddvms_jax.dynamics.steppers import Stepper
from ddvms_jax.dynamics.term import Parameters, Term


@final
class Markovian(Dynamics):
    """The state is the coefficients, with what the stepper keeps from one step to the next.

    `smoothing` is the time over which the model is believed more than noisy data. It is zero for
    clean data. It and `max_step` are arrays, so that a new value needs no new compilation.
    """

    field: VectorField
    stepper: Stepper = eqx.field(static=True)
    max_step: Float[AnyArray, ""]
    smoothing: Float[AnyArray, ""]

    @classmethod
    def of(
        cls,
        model: Model,
        parameters: Parameters,
        stepper: Stepper,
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

    def window(self, history: History) -> Window:
        _, a, inputs = self.recalled(history)
        return as_rows(a, inputs)

    def deviations(self, history: History, sensors: Coefficients, white: Window) -> Window:
        return white * np.append(sensors, np.zeros(white.shape[-1] - len(sensors)))

    def noise_left(self, history: History) -> float:
        """The estimate is about as good as the mean of the samples within `smoothing`."""
        return float(np.sum(history.times >= history.times[-1] - self.smoothing)) ** -0.5

    def encoded(self, window: Window) -> State:
        a, inputs = window[-1, : self._r], window[-1, self._r :]
        return a, stepping.first_state(self.stepper, self.field, a, inputs if len(inputs) else None)

    def step(
        self, state: State, inputs: Float[AnyArray, "3 inputs"] | None, dt: Float[AnyArray, ""]
    ) -> State:
        a, kept = state
        return stepping.take_step(self.stepper, self.field, a, kept, dt, inputs)

    def kicked(
        self, state: State, change: Coefficients, inputs: Float[AnyArray, " inputs"] | None
    ) -> State:
        a, kept = state
        return stepping.kick(self.stepper, self.field, a, kept, change, inputs)

    def expected(self, ticks: History) -> Float[np.ndarray, "later r"]:
        a, field = ticks.coefficients, self.field
        if len(a) < 2:
            return np.empty((0, self._r))
        driven = ticks if self.takes_inputs else ticks._replace(inputs=None)
        stretch = Stretch(driven, np.arange(len(a)), field.parameters)
        grid = make_knots([stretch], a, float(self.max_step), None).grid
        if isinstance(self.stepper, RK4):
            return np.asarray(flow([field.operators, *field.others], a[:-1], grid).end)  # type: ignore[list-item]
        return np.asarray(stepped_afresh(self.stepper, field, a[:-1], grid))

    def substeps(self, tick: float) -> int:
        return max(int(np.ceil(tick / self.max_step - stepping.ROUNDING)), 1)

    def observe(self, state: State) -> Coefficients:
        return state[0]

    def steps(self, times: Float[np.ndarray, " times"]) -> stepping.Steps:
        return stepping.subdivide(times, float(self.max_step), self._r)

    def traced_steps(self, times: Float[AnyArray, " times"], most: int) -> stepping.Steps:
        return stepping.traced_subdivide(times, float(self.max_step), most)

    @property
    def takes_inputs(self) -> bool:
        return any(term.needs.inputs for term in self.field.others)

    @property
    def period(self) -> float:
        return 0.0

    def flattened(self, state: State) -> Coefficients:
        return state[0]

    def motion(
        self, flat: Coefficients, inputs: Float[AnyArray, " inputs"]
    ) -> tuple[Coefficients, Coefficients]:
        return replace(self.field, inputs=lambda t: inputs)(0.0, flat), flat

    def fusible(self, platform: str) -> bool:
        return fusion.can_fuse(self.stepper, self._r, self.field.others, platform)

    @property
    def _r(self) -> int:
        return len(jax.tree.leaves(self.field.operators)[0])
