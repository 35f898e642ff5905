"""Where the features went in the training data, and whether they have left the domain since."""

from dataclasses import dataclass
from typing import final

import numpy as np
from jaxtyping import Float

from ddvms_jax.coordinates.moving.frames import Frame, Frames, Positions
from ddvms_jax.coordinates.moving.lattice import Axis, Lattice
from ddvms_jax.coordinates.moving.motions import Shift
from ddvms_jax.data.storable import Storable

#: A rate is steady if it varies by less than this share of its size.
_STEADY = 0.1


@final
@dataclass(frozen=True, eq=False)
class Trail(Storable, tag="Trail"):
    """The `positions` at some `times` of one run, and a `picture` of it along one `axis`.

    `marks` are points of each frame that are spread over it as its slopes are. The `domain` has
    only those rings that the data showed, and at most the share `outside` of a frame's marks lay
    beyond each of its ends.
    """

    times: Float[np.ndarray, " times"]
    positions: Float[np.ndarray, "times motions"]
    picture: Float[np.ndarray, "times points"]
    axis: int
    marks: Float[np.ndarray, "frames dimension marks"]
    domain: Lattice
    outside: Float[np.ndarray, " ends"] | float = 0.0

    def place_marks(
        self, frames: Frames, positions: Positions
    ) -> Float[np.ndarray, "frames dimension times marks"]:
        """Of the frames that move."""
        pairs = (x for x in zip(frames.frames, self.marks, strict=True) if x[0].motions)
        placed = (frame.place(tuple(marks[:, None]), positions) for frame, marks in pairs)
        shape = (len(positions), self.marks.shape[-1])
        return np.array([[np.broadcast_to(x, shape) for x in points] for points in placed])

    def measure_escape(self, frames: Frames, positions: Positions) -> Float[np.ndarray, " times"]:
        """The largest share of a feature that lies outside, beyond what was seen."""
        return np.maximum(self.measure_outside(frames, positions) - self.outside, 0).max(axis=1)

    def measure_outside(
        self, frames: Frames, positions: Positions
    ) -> Float[np.ndarray, "times ends"]:
        marks = self.place_marks(frames, positions).swapaxes(0, 1)
        beyond = np.concatenate(list(map(Axis.lies_beyond, self.domain.axes, marks)))
        return beyond.mean(axis=-1).max(axis=1).T

    def describe(self, frames: Frames) -> list[str]:
        """A line for each frame. Rates are those of the last third of the run."""
        late = slice(-max(len(self.times) // 3, 3), None)
        rates = np.gradient(self.positions, self.times, axis=0)[late]
        return [_describe(frame, rates, frames.lattice) for frame in frames.frames]


def _describe(frame: Frame, rates: np.ndarray, lattice: Lattice) -> str:
    if not frame.motions:
        return "a part stands still"
    deeds = []
    for column, motion in zip(frame.columns, frame.motions, strict=True):
        low, usual, high = np.quantile(rates[:, column], [0.1, 0.5, 0.9])
        rate = (
            f"{usual:.3g}" if high - low < 2 * _STEADY * abs(usual) else f"{low:.2g} to {high:.2g}"
        )
        laps = isinstance(motion, Shift) and lattice.axes[motion.axis].ring
        deeds.append(motion.describe(rate) + (", round a ring" if laps else ""))
    return f"a feature {', and '.join(dict.fromkeys(deeds))}"
