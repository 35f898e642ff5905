"""The features that a model follows."""

import numpy as np
from matplotlib.axes import Axes

from ddvms_jax.coordinates.moving.coordinates import Moving
from ddvms_jax.coordinates.moving.motions import AXES, Shift
from ddvms_jax.errors import InputError
from ddvms_jax.plot.style import axes
from ddvms_jax.rom.fitted import FittedModel

_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7")


def paths(rom: FittedModel, ax: Axes | None = None) -> Axes:
    """The path of each moving frame, on the space-time picture of the training data.

    A frame that turns or warps has three lines, through the middle and the flanks of its feature.
    In two or three dimensions the picture is the mean across the axis that the features move along.
    """
    if not isinstance(moving := rom.coordinates, Moving):
        raise InputError("This model's modes stand still, so it has no paths. Use plot.space_time.")
    ax, trail, frames = axes(ax), moving.trail, moving.frames
    axis = frames.lattice.axes[trail.axis]
    x = np.linspace(axis.first, axis.points[-1], trail.picture.shape[1])
    ax.pcolormesh(x, trail.times, trail.picture, cmap="Greys", shading="nearest", rasterized=True)
    marks = trail.place_marks(frames, trail.positions)[:, trail.axis]
    travelling = (frame for frame in frames.frames if frame.motions)
    for number, (frame, places, colour) in enumerate(
        zip(travelling, marks, _COLOURS, strict=False), 1
    ):
        only_shifts = all(isinstance(motion, Shift) for motion in frame.motions)
        order = np.argsort(places[-1])
        picks = order[[len(order) * k // 10 for k in ((5,) if only_shifts else (1, 5, 9))]]
        lines = places[:, picks]
        if axis.ring:
            lines = (lines - axis.first) % axis.length + axis.first
            lines[1:][abs(np.diff(lines, axis=0)) > axis.length / 2] = np.nan
        ax.plot(lines, trail.times, color=colour, linewidth=1.2)[0].set_label(f"frame {number}")
    ax.set(xlabel=AXES[trail.axis], ylabel="t", xlim=(x[0], x[-1]))
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    return ax
