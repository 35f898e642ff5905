"""Members of an ensemble, and the statistics of long runs, against the data."""

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from ddvms_jax.arrays import AnyArray
from ddvms_jax.data import checks
from ddvms_jax.data.rows import spans
from ddvms_jax.dynamics.stochastic.draws import Seed
from ddvms_jax.errors import InputError
from ddvms_jax.placement import entry_point
from ddvms_jax.plot.forecasts import (
    OURS,
    check_unknown,
    draw_members,
    draw_unknown,
    require_trust,
    time_label,
    unknown_label,
)
from ddvms_jax.plot.style import axes, finish, literal
from ddvms_jax.rom.driving import Inputs
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.forecast import Forecast
from ddvms_jax.rom.long_run import LongRun
from ddvms_jax.rom.members import Members
from ddvms_jax.snapshots import Snapshots


@entry_point
def fan(
    rom: FittedModel,
    times: Float[ArrayLike, " times"],
    unknown: int = 0,
    data: Snapshots | None = None,
    ax: Axes | None = None,
    *,
    members: int = 16,
    seed: Seed = 0,
    after: Snapshots | None = None,
    run: int = -1,
    parameters: Float[ArrayLike, "*parameters"] | None = None,
    inputs: Inputs = None,
) -> Axes:
    """The members of `rom.sample` and the forecast at one unknown, beside `data` if it is given."""
    ax, count = axes(ax), check_unknown(rom, unknown)
    forecast = Forecast.of(rom, times, run, parameters, inputs, after)

    def values(path: AnyArray) -> np.ndarray:
        blocks = (forecast.decode(path, x) for x in spans(0, len(forecast.times), count))
        return np.concatenate([x[:, unknown].copy() for x in blocks])

    paths = Members(forecast).draw(checks.whole_number(members, "members"), seed)
    draw_members(ax, forecast.times, np.column_stack([values(x) for x in paths.swapaxes(0, 1)]))
    ax.plot(forecast.times, values(forecast.path), color=OURS, linewidth=2, label="forecast")
    draw_unknown(ax, data, forecast, unknown)
    return finish(ax, time_label(forecast), unknown_label(rom, unknown))


def distribution(rom: FittedModel, index: int = 0, ax: Axes | None = None) -> Axes:
    """How often long runs and the training data take each value, at one of up to three unknowns.

    Both are as far as the modes hold them, and with the noise of measurement.
    """
    ax, long_run = axes(ax), _long_run(rom, index)
    data, model = long_run.densities[:, index]
    ax.stairs(data, long_run.edges[index], fill=True, color="0.8", label="data")
    ax.stairs(model, long_run.edges[index], color=OURS, linewidth=1.8, label="long runs")
    return finish(ax, literal(long_run.labels[index]), "density")


def power(rom: FittedModel, index: int = 0, ax: Axes | None = None) -> Axes:
    """Their power spectra, likewise. Frequencies are in cycles for each unit of time."""
    ax, long_run = axes(ax), _long_run(rom, index)
    data, model = long_run.powers[:, index]
    ax.loglog(long_run.frequencies, data, color="black", linewidth=1, label="data")
    ax.loglog(long_run.frequencies, model, color=OURS, linewidth=1.8, alpha=0.8, label="long runs")
    return finish(ax, "frequency", f"power of {literal(long_run.labels[index])}")


def _long_run(rom: FittedModel, index: int) -> LongRun:
    if (long_run := require_trust(rom).long_run) is None:
        raise InputError(
            "The data is not both steady and random, so it has no statistics of its own. "
            "Draw runs from rom.sample with dv.plot.frequencies."
        )
    checks.one_of(index, "index", range(len(long_run.labels)))
    return long_run
