"""Dynamics whose first coefficients are positions, which only enter by their rates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients, joined, namespace, with_one
from ddvms_jax.dynamics.interface import History, Inputs, Parameters, State
from ddvms_jax.dynamics.simulator import Flat, Simulator, StepInputs, Window
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.dynamics.term import Needs

PerPosition = Float[AnyArray, " positions"]


@final
class Travelling(Simulator, tag="Travelling"):
    """In place of each position, the `inner` dynamics have `span * (rate - usual)`.

    That rate is the mean over the last `lag`, as two snapshots show it. From one snapshot, it is
    the `guess` times the other coefficients, the inputs, the parameters and 1. Positions that
    differ by one of the `periods` look the same, and a period of zero means none.
    """

    inner: Simulator
    usual: PerPosition
    periods: PerPosition
    guess: Float[AnyArray, "positions features"]
    span: float = eqx.field(static=True)
    lag: float = eqx.field(static=True)
    #: Inputs and parameters. Inner dynamics may forget the second count, once they have the values.
    takes: tuple[int, int] = eqx.field(static=True)
    parameters: Parameters = None

    @property
    def tick(self) -> float | None:
        return self.inner.tick

    @property
    def model(self) -> Any:
        return self.inner.model

    @property
    def scheme(self) -> Scheme:
        return self.inner.scheme

    @property
    def needs(self) -> Needs:
        return Needs(*self.takes)

    @property
    def lookback(self) -> float:
        return self.inner.lookback + 2 * self.lag

    @property
    def duration(self) -> float:
        return self.inner.duration + self.lag

    def at(self, parameters: Parameters) -> Self:
        kept = parameters if self.needs.parameters else None
        return replace(self, inner=self.inner.at(parameters), parameters=kept)

    def recall(self, histories: Sequence[History]) -> list[History]:
        recalled = self.inner.recall(list(map(self._to_rates, histories)))
        pairs = zip(histories, recalled, strict=True)
        return [x if len(x.times) == 1 else self._to_positions(y, x) for x, y in pairs]

    def noise_left(self, history: History) -> float:
        return self.inner.noise_left(history)

    def window(self, history: History) -> Window:
        """The inner one, with the last positions as further columns."""
        inner, last = (
            self.inner.window(self._to_rates(history)),
            self._split(history.coefficients[-1])[0],
        )
        return joined(inner, last + 0 * inner[:, :1])

    def deviations(self, history: History, sensors: Coefficients, white: Window) -> Window:
        count = len(self.usual)
        inner = self.inner.deviations(self._to_rates(history), sensors, white[..., :-count])
        # A rate holds the noise of two positions.
        return joined(inner, white[..., -count:] * sensors[:count] * self.lag / self.span / 2**0.5)

    def encode(self, window: Window) -> State:
        count = len(self.usual)
        return self.inner.encode(window[:, :-count]), window[-1, -count:]

    def advance(self, state: State, inputs: StepInputs, dt: Any) -> State:
        inner, position = state
        before, after = map(
            self._find_rate, (inner, later := self.inner.advance(inner, inputs, dt))
        )
        # The trapezoidal rule, for a rate that is half a lag behind. Over one lag it is exact.
        return later, position + (dt * (before + after) + self.lag * (after - before)) / 2

    def observe(self, state: State) -> Coefficients:
        return joined(state[1], self._split(self.inner.observe(state[0]))[1])

    def observe_bounded(self, state: State) -> Coefficients:
        return self.inner.observe(state[0])

    def kick(self, state: State, change: Coefficients, inputs: Inputs) -> State:
        inner, position = state
        further = self._split(change)[0] * self.lag / self.span
        return self.inner.kick(inner, change, inputs), position + further

    def foresee(self, ticks: History) -> Float[np.ndarray, "later r"]:
        later = self.inner.foresee(self._to_rates(ticks))
        (rates, rest), rows = self._split(later), slice(-len(later) - 1, None)
        lengths, before = np.diff(ticks.times[rows])[:, None], ticks.coefficients[rows][:-1]
        return np.hstack(
            [self._split(before)[0] + lengths * (self.usual + rates / self.span), rest]
        )

    def flatten(self, state: State) -> Flat:
        return joined(state[1], self.inner.flatten(state[0]))

    def motion(self, flat: Flat, inputs: Float[AnyArray, " inputs"]) -> tuple[Flat, Coefficients]:
        position, inner = self._split(flat)
        change, a = self.inner.motion(inner, inputs)
        (rates, rest) = self._split(a)
        return joined(self.usual + rates / self.span, change), joined(position, rest)

    def strip(self) -> Self:
        return replace(self, inner=self.inner.strip())

    def prepare(self) -> Self:
        return replace(self, inner=self.inner.prepare())

    def __str__(self) -> str:
        return f"the positions add up their rates. For those and the modes, {self.inner}"

    def _split(self, a: AnyArray) -> tuple[AnyArray, AnyArray]:
        return a[..., : len(self.usual)], a[..., len(self.usual) :]

    def _find_rate(self, inner: State) -> PerPosition:
        return self.usual + self._split(self.inner.observe(inner))[0] / self.span

    def _to_rates(self, history: History) -> History:
        """Without its first sample, unless that is the only one."""
        positions, rest = self._split(history.coefficients)
        if len(positions) == 1:
            parameters = self.parameters if history.parameters is None else history.parameters
            drive = (history.inputs, None if parameters is None else parameters[None])
            taken = (x if count else None for x, count in zip(drive, self.needs, strict=True))
            return history._replace(
                coefficients=joined(with_one(rest, *taken) @ self.guess.T, rest)
            )
        xp = namespace(positions, self.periods)
        lengths = np.diff(history.times)[:, None].astype(positions.dtype)
        further = xp.diff(positions, axis=0) - lengths * self.usual
        further -= self.periods * xp.round(further / xp.where(self.periods > 0, self.periods, 1))
        later = history.rows(slice(1, None))
        return later._replace(coefficients=joined(self.span * further / lengths, rest[1:]))

    def _to_positions(self, inner: History, given: History) -> History:
        """A history with these rates, which ends where the given one does."""
        xp, rows = namespace(inner.coefficients, given.coefficients), np.r_[0, : len(inner.times)]
        times = np.append(inner.times[0] - self.lag, inner.times)
        rates, rest = self._split(inner.coefficients[rows])
        steps = (self.usual + rates / self.span) * np.diff(times, prepend=times[0])[:, None]
        positions = self._split(given.coefficients[-1])[0] + xp.cumsum(steps, 0) - steps.sum(0)
        inputs = None if inner.inputs is None else inner.inputs[rows]
        return History(times, joined(positions.astype(rest.dtype), rest), inputs, inner.parameters)
