"""Forecasts with their bands, and the error to expect of them."""

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from ddvms_jax.data import checks
from ddvms_jax.errors import InputError
from ddvms_jax.placement import entry_point
from ddvms_jax.plot.style import NEUTRAL, axes, finish, literal
from ddvms_jax.rom.band import Band
from ddvms_jax.rom.driving import Inputs
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.forecast import Forecast
from ddvms_jax.rom.trust import Trust, normal_width
from ddvms_jax.snapshots import Snapshots

OURS, _MEMBERS, _NAIVE = "#0072B2", "#56B4E9", "#E69F00"


@entry_point
def forecast(
    rom: FittedModel,
    times: Float[ArrayLike, " times"],
    unknown: int = 0,
    data: Snapshots | None = None,
    ax: Axes | None = None,
    *,
    level: float = 0.9,
    with_noise: bool = False,
    after: Snapshots | None = None,
    run: int = -1,
    parameters: Float[ArrayLike, "*parameters"] | None = None,
    inputs: Inputs = None,
) -> Axes:
    """One unknown of the flattened state, with its band, and beside `data` if that is given.

    Of complex states, the real parts are counted first, and then the imaginary ones.
    """
    ax, _ = axes(ax), check_unknown(rom, unknown)
    band = Band.of(Forecast.of(rom, times, run, parameters, inputs, after), level, with_noise)
    blocks = [(x[:, unknown].copy(), y[:, unknown].copy()) for _, x, y in band.blocks(slice(None))]
    draw_unknown(ax, data, band.forecast, unknown)
    middle, width = np.hstack(blocks)
    _draw_band(ax, band.forecast.times, middle, width, level)
    return finish(ax, time_label(band.forecast), unknown_label(rom, unknown))


def back_test(
    rom: FittedModel, index: int = 0, ax: Axes | None = None, *, level: float = 0.9
) -> Axes:
    """The first back-test beside the truth and the naive guess, at one of a few unknowns.

    Up to three are of the state, and those after them are of the outputs. If the back-test was
    of an ensemble, its members are drawn too.
    """
    ax, shown = axes(ax), require_trust(rom).showcase
    checks.one_of(index, "index", range(len(shown.labels)))
    draw_data(ax, shown.times, shown.truth[:, index])
    ahead, width = (
        shown.times[shown.origin :],
        normal_width(level) * shown.deviation[:, index],
    )
    if shown.members is not None and index < shown.members.shape[2]:
        draw_members(ax, ahead, shown.members[..., index])
    _draw_band(ax, ahead, shown.forecast[:, index], width, level)
    ax.plot(ahead[[0, -1]], [shown.naive[index]] * 2, "--", color=_NAIVE, label="naive")
    ax.axvline(shown.times[shown.origin - 1], color=NEUTRAL[2], linewidth=0.8)
    return finish(ax, "time", literal(shown.labels[index]))


def trust(rom: FittedModel, ax: Axes | None = None, *, variable: str | None = None) -> Axes:
    """The expected error against lead time, its parts, and the naive forecast's error."""
    ax, claims = axes(ax), require_trust(rom)
    times = claims.span()
    leads, total = times - claims.origin, claims.error(times, variable)
    ax.semilogy(leads, total, color=OURS, linewidth=2.4, label="expected error")
    for (name, part), colour in zip(claims.parts(times, variable).items(), NEUTRAL, strict=False):
        if part.max() > 0.02 * total.min():
            ax.plot(
                leads,
                np.where(part > 0.02 * total.min(), part, np.nan),
                ":",
                color=colour,
                label=f"from {name}",
            )
    ax.plot(leads, claims.naive(times, variable), "--", color=_NAIVE, label="naive")
    if claims.reach > claims.tested:
        ax.axvspan(claims.tested, claims.reach, color="0.92", label="not tested")
    return finish(ax, "lead time", "relative error")


def check_unknown(rom: FittedModel, unknown: int) -> int:
    """Returns how many there are."""
    if checks.whole_number(unknown, "unknown", minimum=0) >= (count := len(rom.basis.mean)):
        raise InputError(f"unknown is {unknown}, but the state has {count}. Count from 0.")
    return count


def draw_members(ax: Axes, times: np.ndarray, values: Float[np.ndarray, "times members"]) -> None:
    ax.plot(times, values, color=_MEMBERS, linewidth=0.7, alpha=0.6)[0].set_label("members")


def require_trust(rom: FittedModel) -> Trust:
    if not isinstance(rom.trust, Trust):
        rom.trust.error()
    return rom.trust


def draw_unknown(ax: Axes, data: Snapshots | None, forecast: Forecast, unknown: int) -> None:
    """On the forecast's clock."""
    if data is None:
        return
    rom, epoch = forecast.rom, forecast.start.ending.epoch
    matched = data.matched(rom.layout, "The data")
    states = (matched.in_pairs() if rom.basis.paired else matched).states
    times = epoch.converted(data.times, data.epoch) if epoch else data.times
    draw_data(ax, times, states[:, unknown : unknown + 1][:, 0])


def time_label(forecast: Forecast) -> str:
    epoch = forecast.start.ending.epoch
    return "time" if epoch is None else literal(f"time, in {epoch}")


def unknown_label(rom: FittedModel, unknown: int) -> str:
    part, index = divmod(unknown, rom.layout.size)
    name = literal(rom.layout.columns[index]) if rom.layout.columns else f"unknown {index}"
    return f"{name}, {('real', 'imaginary')[part]} part" if rom.basis.paired else name


def draw_data(ax: Axes, times: np.ndarray, values: np.ndarray) -> None:
    style = ".-" if len(times) < 200 else "-"
    ax.plot(times, values, style, color="black", linewidth=0.7, markersize=3, label="data")


def _draw_band(
    ax: Axes, times: np.ndarray, middle: np.ndarray, width: np.ndarray, level: float
) -> None:
    ax.plot(times, middle, color=OURS, linewidth=1.5, label="forecast")
    label = f"{100 * level:g} % band"
    ax.fill_between(
        times, middle - width, middle + width, color=OURS, alpha=0.22, linewidth=0, label=label
    )
