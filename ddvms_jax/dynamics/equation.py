"""Dynamics with no hidden state: the coefficients obey a differential equation of their own."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients, as_rows, cast, is_traced, namespace, on_host
from ddvms_jax.dynamics import fusion, stepping
from ddvms_jax.dynamics.field import Signal, VectorField
from ddvms_jax.dynamics.interface import History, Inputs, Parameters, State
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.simulator import Simulator, StepInputs, Window
from ddvms_jax.dynamics.smoothing.flow import flow
from ddvms_jax.dynamics.smoothing.knots import Stretch, make_knots
from ddvms_jax.dynamics.smoothing.last_state import FORGOTTEN, last_states, likeliest_smoothing
from ddvms_jax.dynamics.smoothing.observer import (
    MOST_SMOOTHED_R,
    find_best_smoothing,
    observe_last_states,
)
from ddvms_jax.dynamics.smoothing.other_steppers import cross_afresh
from ddvms_jax.dynamics.smoothing.traced import traced_last_state
from ddvms_jax.dynamics.solvers import RK4
from ddvms_jax.dynamics.steppers import as_stepper, has_default_settings
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.dynamics.term import Needs, Term, most
from ddvms_jax.errors import InputError


@final
class Equation(Simulator, tag="Equation"):
    """The state is the coefficients, with what the stepper keeps from one step to the next.

    `at` sums the terms of the `model` into a vector field, which then takes its place. `smoothing`
    is the time over which the model is believed more than noisy data. It is zero for clean data.
    """

    model: Model | VectorField
    scheme: Scheme = eqx.field(static=True)
    smoothing: float = eqx.field(static=True, default=0.0)

    @property
    def tick(self) -> None:
        return None

    @property
    def duration(self) -> float:
        return 0.0

    @property
    def lookback(self) -> float:
        return FORGOTTEN * self.smoothing

    @property
    def needs(self) -> Needs:
        terms = self.model.terms if isinstance(self.model, Model) else self.model.others
        return most([term.needs for term in terms])

    @property
    def field(self) -> VectorField:
        return self.model if isinstance(self.model, VectorField) else self.at(None).field

    def at(self, parameters: Parameters) -> Self:
        if isinstance(self.model, VectorField):
            return self
        # Outside a trace, NumPy sums the terms with no compilation.
        model = self.model if is_traced(self.model) else on_host(self.model)
        return replace(self, model=stepping.field_of(self.scheme.stepper, model, parameters))

    def plus(self, terms: Iterable[Term]) -> Self:
        return replace(self, model=self.field.plus(terms))

    def recall(self, histories: Sequence[History]) -> list[History]:
        """One sample of each, with the model's own estimate of the coefficients there."""
        latest = [history.last(1) for history in histories]
        longer = [i for i, history in enumerate(histories) if len(history.times) > 1]
        if longer and self.smoothing:
            driven, given = self._at_any(histories[0].parameters), [histories[i] for i in longer]
            if driven._r > MOST_SMOOTHED_R:
                states = observe_last_states(driven, given)
            elif is_traced(driven, given):
                states = [traced_last_state(driven.at(None), history) for history in given]
            else:
                # Under jit too, the smoother needs numbers to decide by, and double precision.
                with jax.core.eval_context(), jax.enable_x64(True):
                    field, given = cast((driven.field, given), np.float64)
                    states = last_states(field, *self.scheme, given, self.smoothing)
            for index, a in zip(longer, states, strict=True):
                latest[index] = latest[index]._replace(coefficients=a[None])
        return latest

    def find_smoothing(self, history: History) -> float:
        """The `smoothing` that suits these noisy samples best."""
        if self._r > MOST_SMOOTHED_R:
            return find_best_smoothing(self, history)
        return float(likeliest_smoothing(self.field, *self.scheme, history))

    def noise_left(self, history: History) -> float:
        """The estimate is about as good as the mean of the samples within `smoothing`."""
        return float(np.sum(history.times >= history.times[-1] - self.smoothing)) ** -0.5

    def window(self, history: History) -> Window:
        (latest,) = self.recall([history])
        return as_rows(latest.coefficients, latest.inputs)

    def deviations(self, history: History, sensors: Coefficients, white: Window) -> Window:
        return white * namespace(sensors).pad(sensors, (0, white.shape[-1] - len(sensors)))

    def encode(self, window: Window) -> State:
        a, inputs = window[-1, : self._r], window[-1, self._r :]
        return a, stepping.first_state(
            self.scheme.stepper, self.field, a, inputs if len(inputs) else None
        )

    def advance(self, state: State, inputs: StepInputs, dt: Any) -> State:
        a, kept = state
        return stepping.take_step(self.scheme.stepper, self.field, a, kept, dt, inputs)

    def observe(self, state: State) -> Coefficients:
        return state[0]

    def kick(self, state: State, change: Coefficients, inputs: Inputs) -> State:
        a, kept = state
        return stepping.kick(self.scheme.stepper, self.field, a, kept, change, inputs)

    def solve_adaptively(
        self, a0: Coefficients, times: AnyArray, inputs: Signal | None, controller: Any, most: Any
    ) -> AnyArray:
        driven = inputs and (lambda t: cast(inputs(t), a0.dtype))
        field, times = replace(self.field, inputs=driven), cast(times, a0.dtype)
        return stepping.adaptive_steps(self.scheme.stepper, field, a0, times, controller, most)

    def foresee(self, ticks: History) -> Float[np.ndarray, "later r"]:
        a, field, (stepper, max_step) = ticks.coefficients, self.field, self.scheme
        if len(a) < 2:
            return np.empty((0, self._r))
        driven = ticks if self.needs.inputs else ticks._replace(inputs=None)
        stretch = Stretch(driven, np.arange(len(a)), field.parameters)
        grid = make_knots([stretch], a, max_step, None).grid
        if isinstance(stepper, RK4):
            return np.asarray(flow([field.operators, *field.others], a[:-1], grid).end)  # type: ignore[list-item]
        return np.asarray(cross_afresh(stepper, field, a[:-1], grid))

    def flatten(self, state: State) -> Coefficients:
        return state[0]

    def motion(
        self, flat: Coefficients, inputs: Float[AnyArray, " inputs"]
    ) -> tuple[Coefficients, Coefficients]:
        return replace(self.field, inputs=lambda t: inputs)(0.0, flat), flat

    def strip(self) -> "Equation":
        return Equation(self.field, self.scheme._replace(max_step=np.inf))

    def prepare(self) -> Self:
        return replace(self, model=stepping.prepare_field(self.scheme.stepper, self.field))

    def is_fusible(self) -> bool:
        return fusion.can_fuse(self.scheme.stepper, self._r, self.field.others)

    def stored(self) -> dict[str, Any]:
        stepper, max_step = self.scheme
        if not has_default_settings(stepper):
            raise InputError(
                f"The file stores a stepper by name, and this {self.scheme.name} has settings of "
                "its own. Fit the model with a standard one."
            )
        settings = {"stepper": self.scheme.name, "max_step": max_step, "smoothing": self.smoothing}
        return {"model": self.model} | settings

    @classmethod
    def from_stored(cls, parts: dict[str, Any]) -> Self:
        model = jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, parts["model"])
        scheme = Scheme(as_stepper(parts["stepper"]), parts["max_step"])
        return cls(model, scheme, parts.get("smoothing", 0.0))

    def __str__(self) -> str:
        return f"{self.scheme.name}, steps of at most {self.scheme.max_step:.3g}"

    @property
    def _r(self) -> int:
        if isinstance(self.model, Model):
            return self.model.r
        return len(jax.tree.leaves(self.model.operators)[0])
