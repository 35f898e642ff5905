"""Fit a map to the error of its own forecasts, by Levenberg and Marquardt's method.

A regression only asks a map to get from each sample to the next. Noise biases that, and a small
bias in every step adds up.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, compiled, namespace, on_host, placed, scanned
from ddvms_jax.dynamics.interface import Dynamics, History, State
from ddvms_jax.dynamics.memory.regressed import Regressed
from ddvms_jax.recipes.memory.records import Records
from ddvms_jax.solve.gauss_newton import gauss_newton
from ddvms_jax.threads import unlocked_property

Own = TypeVar("Own", bound=Regressed)
Free = Float[np.ndarray, " free"]
#: J'J and J'e, for the derivatives J of the misses e.
Normal = tuple[Float[AnyArray, "free free"], Float[AnyArray, " free"]]

#: A fit works on about so many misses, so its cost does not grow with the record.
_MISSES, _FEWEST_FORECASTS = 4000, 8
#: It ends once this many steps together have gained less than this fraction.
_PATIENCE, _SETTLED = 3, 0.03
#: The damping is relative to the diagonal of J'J. It falls by this after each step that helps.
_EASING = 10.0


class Forecasts(NamedTuple):
    """What a map starts from, what drives it, and what it should give."""

    windows: Float[AnyArray, "batch length columns"]
    forcings: Float[AnyArray, "steps batch forcing"]
    factors: Float[AnyArray, "batch factors"]
    truth: Float[AnyArray, "steps batch r"]
    sizes: Float[AnyArray, " r"]

    @classmethod
    def of(cls, records: Records, length: int, steps: int, misses: int = _MISSES) -> "Forecasts":
        count = max(misses // (steps * records.r), _FEWEST_FORECASTS)
        samples, factors = records.windows(length + steps, count)
        later, r = samples[:, length:].swapaxes(0, 1), records.r
        return placed(
            cls(samples[:, :length], later[..., r:], factors, later[..., :r], records.sizes)
        )

    def misses(self, own: Dynamics) -> Float[AnyArray, "steps batch r"]:
        def step(state: State, forcing: AnyArray) -> tuple[State, AnyArray]:
            state = own.step(state, 1, forcing, self.factors)
            return state, own.observe(state)

        forcings = namespace(*jax.tree.leaves(own)).asarray(self.forcings)
        return (scanned(step, own.start(self.histories), forcings)[1] - self.truth) * self.sizes

    @property
    def histories(self) -> History:
        r, times = len(self.sizes), np.arange(1.0 - self.windows.shape[1], 1)
        return History(times, self.windows[..., :r], self.windows[..., r:], self.factors)


class _Point(NamedTuple):
    free: Free
    damping: float


@dataclass(frozen=True, eq=False)
class _Iterate:
    point: _Point
    value: float
    normal: Callable[[], Normal]

    def step(self, share: float) -> _Point | None:
        """A shorter step is a more damped one."""
        if self._factored is None:
            return None
        (values, vectors, slope), damping = self._factored, self.point.damping / share**3
        change = -vectors @ (slope / (values + damping))
        return _Point(change, damping / _EASING - self.point.damping)

    @unlocked_property
    def _factored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        matrix, slope = on_host(self.normal())
        if not (np.isfinite(matrix).all() and np.isfinite(slope).all() and matrix.any()):
            return None
        sizes = np.sqrt(np.maximum(np.diag(matrix), 1e-16 * np.diag(matrix).max()))
        values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
        vectors = vectors / sizes[:, None]
        return np.maximum(values, 0), vectors, slope @ vectors


def minimised(
    evaluate: Callable[[Free], tuple[float, Callable[[], Normal]]],
    start: Free,
    most_steps: int,
    damping: float,
) -> tuple[Free, float]:
    """`evaluate` gives the mean square of the misses, and a way to get their derivatives."""

    def iterate(point: _Point) -> _Iterate:
        value, normal = evaluate(point.free)
        return _Iterate(point, value if np.isfinite(value) else np.inf, normal)

    with np.errstate(all="ignore"):
        best = iterate(_Point(start, damping))
        values = [best.value]
        for trial in gauss_newton(iterate, best):
            if trial.value < best.value:
                best, values = trial, [*values, trial.value]
                slow = (
                    len(values) > _PATIENCE and values[-1] > (1 - _SETTLED) * values[-1 - _PATIENCE]
                )
                if slow or len(values) > most_steps:
                    break
    return best.point.free, best.value


def fitted_ahead(
    start: Own, records: Records, horizons: Sequence[int], most_steps: int, damping: float
) -> tuple[Own, float]:
    """With the root mean square miss of the longest forecasts.

    What is made small is the geometric mean of the errors over each of the horizons. The few long
    forecasts fix the phase, and the many short ones keep the map right all over the data.
    """
    sets = [Forecasts.of(records, start.length, steps) for steps in horizons]

    def evaluate(free: Free) -> tuple[float, Callable[[], Normal]]:
        own = placed(start.with_free(free))
        misses = [_misses(own, forecasts) for forecasts in sets]
        squares = np.array([float((x**2).sum()) for x in misses]) + np.finfo(float).tiny

        def normal() -> Normal:
            each = [_normal(own, *pair) for pair in zip(sets, misses, strict=True)]
            matrices, slopes = (np.array(on_host(part)) for part in zip(*each, strict=True))
            return np.tensordot(1 / squares, matrices, 1), (1 / squares) @ slopes

        return float(np.exp(np.log(squares).mean())), normal

    fitted = start.with_free(minimised(evaluate, np.asarray(start.free()), most_steps, damping)[0])
    with np.errstate(all="ignore"):
        return on_host(fitted), float(np.sqrt((_misses(placed(fitted), sets[-1]) ** 2).mean()))


@compiled
def _misses(own: Dynamics, forecasts: Forecasts) -> AnyArray:
    return forecasts.misses(own)


@compiled
def _normal(own: Regressed, forecasts: Forecasts, misses: AnyArray) -> Normal:
    slopes = own.slopes(forecasts.windows, forecasts.forcings, forecasts.factors) * forecasts.sizes
    rows = slopes.mT.reshape(misses.size, -1)
    return rows.T @ rows, misses.ravel() @ rows
