"""Dynamics with noise around them, and many runs of those."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddvms_jax.arrays import AnyArray, Coefficients, cast, in_blocks, namespace
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.interface import Dynamics, History, Inputs, Parameters, State
from ddvms_jax.dynamics.memory.resampling import tick_count, ticks_through
from ddvms_jax.dynamics.rollout import march
from ddvms_jax.dynamics.simulator import Simulator, Window
from ddvms_jax.dynamics.stepping import Samples, Steps
from ddvms_jax.dynamics.stochastic.batches import (
    BATCH,
    Driver,
    Paths,
    Push,
    march_in_stretches,
    march_members,
)
from ddvms_jax.dynamics.stochastic.draws import BLOCK, Draws, Purpose
from ddvms_jax.dynamics.stochastic.perturbations import Features, Perturbations, Recent
from ddvms_jax.placement import (
    Loop,
    choose_width,
    count_lanes,
    find_devices,
    is_on_accelerator,
    placing,
    when,
)
from ddvms_jax.precision import is_tracing

#: A member is lost at this many times the greatest distance from the centre that is known to be
#: possible. A longer record holds larger peaks, but not twice as large.
REACH = 2.0


class Departure(NamedTuple):
    """Where some members start, and the inputs that drive them.

    `noise_left` is the share of a sample's noise that is in the history. With None, the starts are
    not moved at all. `extent` is how far from the centre the forecast is known to go.
    """

    history: History
    noise_left: float | None
    inputs: Samples | None = None
    extent: float | Float[AnyArray, ""] = 0.0


class MemberPaths(NamedTuple):
    """`restarts` counts how often each member was lost, and started again."""

    paths: Paths
    restarts: Int[AnyArray, " members"]


class Place(NamedTuple):
    """The state of the dynamics, the last kicks, and the features at the last tick."""

    state: State
    recent: Recent
    features: Features


class Member(NamedTuple):
    """If it gets further than `limit` from the centre, it is lost.

    It then goes back to its `first` place, whose coefficients are `start`, and goes on with no
    `drift`. It needs no `key` if it is handed its random numbers.
    """

    now: Place
    first: Place
    start: Coefficients
    drift: Float[AnyArray, "r+1 r"]
    limit: Float[AnyArray, ""]
    restarts: Int[AnyArray, ""]
    key: Any = None


@final
class Ensemble(Dynamics, tag="Ensemble"):
    """Some `dynamics`, with a random kick after each tick of the `perturbations`.

    `start` and `step` follow one member, whose state holds its key. `run` takes many at once.
    """

    dynamics: Simulator
    perturbations: Perturbations

    @property
    def tick(self) -> float:
        return self.perturbations.tick

    @property
    def substeps(self) -> int:
        """How many steps the dynamics take in a tick."""
        return self.dynamics.count_steps(self.tick)

    # One member

    def start(self, history: History, key: Array | None = None) -> Member:
        """A member with the history's own start and no drift, and so with only the noise."""
        state = self.dynamics.start(history)
        drift = jnp.zeros_like(self.perturbations.noise.response)
        member = self._launch(state, 0.0, drift, self._find_limits([Departure(history, None)])[0])
        return member._replace(key=jax.random.key(0) if key is None else key)

    def step(self, state: Member, dt: Any, inputs: Inputs, parameters: Parameters) -> Member:
        driven = (
            self if parameters is None else replace(self, dynamics=self.dynamics.at(parameters))
        )
        (key, used), count = jax.random.split(state.key), self.substeps
        white = self.perturbations.size * jax.random.normal(used, (1, len(state.drift) - 1))
        held = None if inputs is None else jnp.tile(inputs, (count, 3, 1))
        pushes = Push.for_each_step(count, white, held)
        return march(driven, state._replace(key=key), jnp.full(count, dt / count), pushes)[0]

    def observe(self, state: Member) -> Coefficients:
        return self.dynamics.observe(state.now.state)

    def advance(self, state: Member, inputs: Push, dt: Any) -> Member:
        """One step of the dynamics, with a kick if it ends a tick."""
        now = state.now._replace(state=self.dynamics.advance(state.now.state, inputs.inputs, dt))
        member = cast(state._replace(now=now), dt.dtype)
        member = when(inputs.ends_tick, lambda x: self._kick(x, inputs), member)
        a = self.dynamics.observe_bounded(member.now.state)
        kept = jnp.sum((a - self.perturbations.centre) ** 2) <= member.limit**2
        now = jax.tree.map(partial(jnp.where, kept), member.now, member.first)
        return member._replace(now=now, restarts=member.restarts + ~kept)

    def move(self, member: Member, change: Coefficients, inputs: Inputs) -> Member:
        """The member, had its last tick ended this far from where it did."""
        state = self.dynamics.kick(member.now.state, change, inputs)
        features = self.perturbations.features(self.dynamics.observe_bounded(state))
        return member._replace(now=Place(state, member.now.recent, features))

    def _kick(self, member: Member, push: Push) -> Member:
        random, (_, recent, features) = self.perturbations, member.now
        recent = random.noise.after(recent, features, push.white)
        drift = jnp.where(member.restarts == 0, random.level_off(features) @ member.drift, 0)
        a = self.dynamics.observe_bounded(member.now.state)
        kick = random.correct(recent[: len(drift)] + drift, a)
        member = member._replace(now=member.now._replace(recent=recent))
        latest = None if push.inputs is None else push.inputs[-1]
        return cast(self.move(member, kick, latest), kick.dtype)

    def _launch(self, state: State, surprise: Any, drift: Any, limit: Any) -> Member:
        """`surprise` is how far the kicks before the start were from those expected there."""
        features = self.perturbations.features(self.dynamics.observe_bounded(state))
        place = Place(state, surprise + features @ self.perturbations.noise.recall, features)
        return Member(
            place, place, self.dynamics.observe(state), drift, limit, jnp.zeros((), np.int32)
        )

    def _find_limits(self, origins: Sequence[Departure]) -> Float[AnyArray, " origins"]:
        starts, extents = [x.history.coefficients[-1] for x in origins], [x.extent for x in origins]
        random = self.perturbations
        xp = namespace(*starts, *extents, random.centre, random.radius)
        squares = ((xp.stack(starts) - random.centre) ** 2).sum(axis=1)
        known = xp.maximum(xp.array(extents), random.radius)
        return REACH * xp.sqrt(xp.maximum(known**2, squares))

    # For compiled loops

    def prepare(self) -> Self:
        return replace(self, dynamics=self.dynamics.prepare())

    def strip(self) -> "Ensemble":
        """With only what `advance` reads, and one shape of noise, to share a compilation."""
        return Ensemble(self.dynamics.strip(), self.perturbations.plain().pad())

    # Many members

    def steps(self, times: Float[np.ndarray, " times"]) -> Steps:
        """Even ones, through whole ticks, from which the times are interpolated."""
        count, task = tick_count(times, self.tick) * self.substeps, f"Going on to t = {times[-1]:g}"
        check_size((count + 6 * len(times), 16), task, "Use a shorter time span")
        return ticks_through(times, self.tick / self.substeps, count)

    def run(
        self,
        origins: Sequence[Departure],
        sizes: Float[AnyArray, " each"],
        steps: Steps,
        draws: Draws,
    ) -> MemberPaths:
        """From each origin in turn, a member for each of the `sizes`. JAX can trace this.

        A size multiplies the member's noise and drift.
        """
        stripped, total = self.strip(), len(origins) * len(sizes)
        windows, limits = self.draw_starts(origins, len(sizes), draws)
        sizes, r, inputs = cast(sizes, windows.dtype), len(self.perturbations.centre), None
        if self.dynamics.needs.inputs:
            each = [origin.inputs for origin in origins]
            inputs = namespace(*each).stack(each)

        def launch(numbers: np.ndarray) -> tuple[Member, Driver]:
            owners, places = np.divmod(numbers, len(sizes))
            driver = Driver(
                draws, numbers, sizes[places], r, steps.lengths, self.substeps, inputs, owners
            )
            return stripped.launch_members(windows[numbers], limits[owners], driver), driver

        if is_tracing(self, origins, sizes, draws):
            members, driver = launch(np.arange(total))
            last, path = march_members(stripped, members, *driver.whole())
            path = jnp.concatenate([members.start[None], path.swapaxes(0, 1)])
            return MemberPaths(cast(steps, path.dtype).at_times(path), last.restarts)
        paths, restarts = np.empty((len(steps.reached), total, r), windows.dtype), []
        first = 0
        while first < total:
            job = Loop.of(stripped, total - first, len(steps.lengths))
            width = min(BATCH, 1 << (job.width - 1).bit_length())
            with placing(job) as away:
                if away:  # each member has its drift, and its noise and path for a stretch
                    numbers = r * (r + 2 * BLOCK * self.substeps)
                    width = choose_width(job.width, count_lanes(find_devices().local, numbers))
                count = min(width, job.width)
                members, driver = launch(first + np.arange(width) % count)
                some = paths[:, first : first + count]
                some[0] = members.start[:count]
                last = march_in_stretches(stripped, members, driver, steps, some)
            restarts.append(np.asarray(last.restarts)[:count])
            first += count
        return MemberPaths(paths, np.concatenate(restarts))

    def draw_starts(
        self, origins: Sequence[Departure], count: int, draws: Draws
    ) -> tuple[Window, Float[AnyArray, " origins"]]:
        """The windows of `count` members from each origin, and each origin's limit."""
        best = list(map(self.dynamics.window, (origin.history for origin in origins)))
        deviations = self.dynamics.deviations
        white = draws.normal(Purpose.START, np.arange(len(origins) * count), best[0].size)
        white, windows = white.reshape(len(origins), count, *best[0].shape), []
        for origin, window, numbers in zip(origins, best, white, strict=True):
            if origin.noise_left is None:
                windows.append(window + 0 * numbers)
            else:
                sensors = origin.noise_left * self.perturbations.sensors
                windows.append(window + deviations(origin.history, sensors, numbers))
        return cast(namespace(*windows).vstack(windows), best[0].dtype), self._find_limits(origins)

    def launch_members(self, windows: Window, limits: AnyArray, driver: Driver) -> Member:
        """Members at these windows, each with a drift and with kicks from before its start.

        Call it on what `strip` gives.
        """
        random = self.perturbations

        def draw(purpose: Purpose, count: int) -> AnyArray:
            return driver.draws.normal(purpose, driver.numbers, count) * driver.sizes[:, None]

        surprises = draw(Purpose.EARLIER_KICKS, len(random.noise.settled)) @ random.noise.settled
        shares = draw(Purpose.DRIFT, len(random.drifts))
        drifts = namespace(shares, random.drifts).tensordot(shares, random.drifts, 1)
        rows, launch = (windows, surprises, drifts, limits), partial(_launch_each, self)
        at_once = is_tracing(self, rows) or is_on_accelerator()
        return launch(*rows) if at_once else in_blocks(launch, BATCH, *rows)


@eqx.filter_jit
def _launch_each(ensemble: Ensemble, *rows: Any) -> Member:
    def launch(window: Window, *rest: Any) -> Member:
        return cast(ensemble._launch(ensemble.dynamics.encode(window), *rest), window.dtype)

    return jax.vmap(launch)(*rows)
