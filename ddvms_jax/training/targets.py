"""Cut runs into windows to forecast, each with the truth that its forecast should meet."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.rollout import march_batch
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stepping import Blend
from ddvms_jax.dynamics.windows import Batch, Windows
from ddvms_jax.errors import InputError
from ddvms_jax.recipes.memory.many_steps import HORIZONS
from ddvms_jax.reduction.problem import Run

Validation = Literal["tail", "interleaved"]
Paths = Float[AnyArray, "windows times r"]

#: For each horizon of a map, the numbers that are compared with the truth, and the fewest windows.
_MOST_MISSES, _FEWEST_WINDOWS = 3000, 4


class Part(NamedTuple):
    """Forecasts start from the row `first` on, and are judged at the rows that are `counted`."""

    run: History
    first: int
    counted: Bool[np.ndarray, " times"]

    @property
    def duration(self) -> float:
        return float(self.run.times[-1] - self.run.times[self.first])


class Truth(NamedTuple):
    """Of some `windows` that are judged at equally many times. `blend` picks those from a path."""

    windows: Int[AnyArray, " windows"]
    blend: Blend
    coefficients: Paths


class Targets(NamedTuple):
    """Windows of about one duration."""

    batch: Batch
    truths: list[Truth]

    @classmethod
    def of(cls, dynamics: Simulator, parts: Sequence[Part], duration: float) -> Self:
        pasts, futures, judged = [], [], []
        for part in parts:
            for start, stop in _cut(part, duration, dynamics.tick is not None, len(parts)):
                if (rows := 1 + np.flatnonzero(part.counted[start + 1 : stop])).size:
                    pasts.append(part.run.rows(slice(start + 1)))
                    futures.append(part.run.rows(slice(start, stop)))
                    judged.append(rows)
        if not pasts:
            raise InputError("Too few snapshots to train on some and hold others back. Give more.")
        batch, plans = Batch.of(dynamics, Windows(pasts, futures))
        alike = defaultdict(list)
        for index, (future, steps, rows) in enumerate(zip(futures, plans, judged, strict=True)):
            whole = steps.blend or Blend(steps.reached[:, None], np.ones((len(future.times), 1)))
            blend = Blend(whole.rows[rows], whole.weights[rows])
            alike[blend.rows.shape].append(Truth(np.array(index), blend, future.coefficients[rows]))
        return cls(batch, [jax.tree.map(lambda *x: np.stack(x), *same) for same in alike.values()])

    def forecast(self, dynamics: Simulator) -> list[tuple[Paths, Paths]]:
        """Pairs of forecasts and their truth. JAX can trace this."""
        paths = march_batch(dynamics, self.batch)
        return [
            (jax.vmap(Blend.of)(x.blend, paths[x.windows]), x.coefficients) for x in self.truths
        ]


def can_split(run: Run, fraction: float) -> bool:
    """Whether each part gets at least one step."""
    return len(run) >= max(3, 1 + 1 / min(fraction, 1 - fraction))


def whole_part(run: Run, first: int = 0) -> Part:
    return Part(run.history, first, np.ones(len(run), bool))


def split(run: Run, validation: Validation, fraction: float) -> tuple[Part, Part]:
    """The part to train on, and the part that is held back."""
    if validation == "tail":
        head = run.head(1 - fraction)
        return whole_part(head), whole_part(run, len(head) - 1)
    held_back = np.diff(np.floor(fraction * np.arange(len(run))), prepend=0) > 0
    return Part(run.history, 0, ~held_back), Part(run.history, 0, held_back)


def make_targets(dynamics: Simulator, parts: Sequence[Part], longest: float) -> list[Targets]:
    """Windows of at most about the duration `longest`, each with the history that it needs."""
    usable = []
    for part in parts:
        times = part.run.times
        first = max(part.first, int(np.searchsorted(times, times[0] + dynamics.duration)))
        if first < len(times) - 1:
            usable.append(part._replace(first=first))
    if not usable:
        raise InputError("These runs are too short to train on some and hold others back.")
    if dynamics.tick is None:
        return [Targets.of(dynamics, usable, longest)]
    # A map has no equation to hold it, so it is trained on near and far forecasts at once. They
    # take at most half of a run, so that their starts can differ.
    longest = min(longest, max(part.duration for part in usable) / 2)
    durations = sorted({min(ticks * dynamics.tick, longest) for ticks in HORIZONS})
    return [Targets.of(dynamics, usable, duration) for duration in durations]


def _cut(part: Part, duration: float, overlap: bool, parts: int) -> list[tuple[int, int]]:
    """The rows of equal windows: end to end, or with `overlap` as many as are affordable."""
    rows, r = part.run.coefficients.shape
    room = rows - 1 - part.first
    count = int(np.clip(np.ceil(part.duration / duration - 1e-9), 1, room))
    length = -(-room // count)
    if overlap:
        count = -(-max(_MOST_MISSES // (length * r), _FEWEST_WINDOWS) // parts)
    starts = np.unique(part.first + np.linspace(0, room - length, count).round().astype(int))
    return [(start, start + length + 1) for start in starts.tolist()]
