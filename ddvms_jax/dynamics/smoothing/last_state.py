"""A model's own estimate of the state behind the last of some noisy samples."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from diffrax import AbstractSolver

from ddvms_jax.arrays import Coefficients
from ddvms_jax.dynamics.field import VectorField
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.smoothing.knots import Stretch, make_knots
from ddvms_jax.dynamics.smoothing.objective import RAISE, Iterate, Objective, Point
from ddvms_jax.dynamics.solvers import RK4
from ddvms_jax.dynamics.steppers import is_implicit

_MOST_SAMPLES = 2000
#: A sample this many spans back has lost its weight.
FORGOTTEN = 8


def last_states(
    field: VectorField,
    stepper: AbstractSolver,
    max_step: float,
    histories: Sequence[History],
    smoothing: float,
) -> list[Coefficients]:
    """The last state of each history. Short ones are smoothed together, at the cost of one."""
    span, count = span_and_count(histories[0], smoothing)
    states, together = [], _MOST_SAMPLES // count
    for first in range(0, len(histories), together):
        recent = [history.last(count) for history in histories[first : first + together]]
        states += [x[-1] for x in smooth_recent(field, stepper, max_step, recent, span)]
    return states


def span_and_count(history: History, smoothing: float) -> tuple[float, int]:
    """The time of `smoothing` in samples, and how many of the last samples count."""
    span = smoothing / _spacing(history)
    return span, min(int(FORGOTTEN * span) + 2, _MOST_SAMPLES)


def smooth_recent(
    field: VectorField,
    stepper: AbstractSolver,
    max_step: float,
    recent: Sequence[History],
    span: float,
) -> list[np.ndarray]:
    """The state behind each sample of each history."""
    spans = span / RAISE ** np.arange(max(np.log(span) / np.log(RAISE), 0) + 1 - 1e-6)[::-1]
    *_, last = _smooth(field, stepper, max_step, recent, spans)
    return np.split(np.asarray(last.point.states), np.cumsum([len(x.times) for x in recent])[:-1])


def likeliest_smoothing(
    field: VectorField, stepper: AbstractSolver, max_step: float, history: History
) -> float:
    """The time over which to believe a model more than the samples, if its fit did not say."""
    recent, spans = history.last(_MOST_SAMPLES), RAISE ** np.arange(-1, 4.5, 0.5)
    best, least = 0.0, np.inf
    for span, fit in zip(spans, _smooth(field, stepper, max_step, [recent], spans), strict=True):
        if not (deviance := fit.deviance()) < least:
            break
        best, least = span, deviance
    return best * _spacing(history)


def _smooth(
    field: VectorField,
    stepper: AbstractSolver,
    max_step: float,
    histories: Sequence[History],
    spans: Iterable[float],
) -> Iterator[Iterate]:
    """Smooth the histories at each span in turn, from the states of the one before."""
    a, rk4_step = np.vstack([x.coefficients for x in histories]), max_step
    if is_implicit(stepper):
        rk4_step = min(max_step, *(2 / _stiffness(field, x) for x in histories))
    stretches = [Stretch(x, np.arange(len(x.times)), field.parameters) for x in histories]
    knots = make_knots(stretches, a, rk4_step, None if isinstance(stepper, RK4) else max_step)
    objective, point = Objective.of(knots, field, stepper), Point(a, np.empty((a.shape[1], 0)))
    for span in spans:
        yield (fit := objective.with_span(span).minimise(point))
        point = fit.point


def _stiffness(field: VectorField, history: History) -> float:
    inputs = history.inputs
    driven = field if inputs is None else replace(field, inputs=lambda t: inputs[-1])
    jacobian = np.nan_to_num(driven.jacobian(0.0, history.coefficients[-1]))
    return float(np.abs(np.linalg.eigvals(jacobian)).max()) + 1e-300


def _spacing(history: History) -> float:
    return float(np.median(np.diff(history.times)))
