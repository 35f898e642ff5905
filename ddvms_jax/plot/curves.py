"""Quantities against time."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from ddvms_jax.errors import InputError
from ddvms_jax.placement import entry_point
from ddvms_jax.plot.style import axes, finish, line_style, literal
from ddvms_jax.reduction.problem import ReducedProblem, rates_of
from ddvms_jax.rom.fitted import FittedModel

Times = Float[ArrayLike, " times"]
Paths = Mapping[str, Float[ArrayLike, "times r"]]
Signals = Mapping[str, Float[ArrayLike, " times"]]

_TOO_LARGE = 1e100


def series(times: Times, signals: Signals, name: str = "", ax: Axes | None = None) -> Axes:
    """Any scalar. The first curve sets the scale, so a model that blows up leaves the frame."""
    ax = axes(ax)
    curves = [_drawable(times, values) for values in signals.values()]
    for label, values in zip(signals, curves, strict=True):
        ax.plot(times, values, **line_style(label, ax))
    if curves and np.isfinite(curves[0]).any():
        low, high = np.nanmin(curves[0]), np.nanmax(curves[0])
        room = 2 * (high - low) + 0.02 * max(abs(low), abs(high))
        bottom, top = max(np.nanmin(curves), low - room), min(np.nanmax(curves), high + room)
        if top > bottom:
            ax.set_ylim(bottom - 0.05 * (top - bottom), top + 0.05 * (top - bottom))
    return finish(ax, "time", literal(name))


def coefficients(times: Times, paths: Paths, mode: int = 1, ax: Axes | None = None) -> Axes:
    """One coefficient. Modes count from 1."""
    signals = {label: _column(a, mode) for label, a in paths.items()}
    return series(times, signals, f"coefficient of mode {mode}", ax)


def energy(times: Times, paths: Paths, ax: Axes | None = None) -> Axes:
    """|a|^2 / 2, which for a centred basis is the energy of the fluctuations."""
    signals = {label: np.sum(_drawable(times, a) ** 2, axis=1) / 2 for label, a in paths.items()}
    return series(times, signals, "energy", ax)


def error(
    times: Times, reference: Float[ArrayLike, "times r"], paths: Paths, ax: Axes | None = None
) -> Axes:
    """|a - reference| against time."""
    ax, truth = axes(ax), _drawable(times, reference)
    size = np.linalg.norm(truth, axis=1).max()
    for label, a in paths.items():
        distance = np.linalg.norm(_drawable(times, a) - truth, axis=1)
        shown = (distance > 1e-14 * size) & (distance < 1e3 * size)
        ax.semilogy(times, np.where(shown, distance, np.nan), **line_style(label, ax))
    return finish(ax, "time", "error")


@entry_point
def closure(
    problem: ReducedProblem, roms: Mapping[str, FittedModel], mode: int = 1, ax: Axes | None = None
) -> Axes:
    """Each model's closure term along the first run, against its target."""
    run = problem.runs[0]
    signals = {"FOM target": _column(problem.targets[: len(run)], mode)}
    for label, rom in roms.items():
        if rom.memory is not None:
            raise InputError(
                f"{label} has memory, so it has no rates. Fit it with model='quadratic'."
            )
        signals[label] = _column(rates_of(list(rom.model.fitted.values()), run), mode)
    return series(run.times, signals, f"closure term of mode {mode}", ax)


def frequencies(times: Times, signals: Signals, ax: Axes | None = None) -> Axes:
    """The amplitude spectrum of signals on even times, through a Hann window."""
    ax, grid = axes(ax), np.asarray(times)
    window, axis = np.hanning(len(grid)), np.fft.rfftfreq(len(grid), np.diff(grid).mean())[1:]
    for index, (label, values) in enumerate(signals.items()):
        signal = _drawable(times, values)
        amplitude = np.abs(np.fft.rfft((signal - signal.mean()) * window))[1:] * 2 / window.sum()
        ax.loglog(axis, amplitude, **line_style(label, ax))
        if index == 0 and amplitude.max() > 0:
            ax.set_ylim(1e-6 * amplitude.max(), 10 * amplitude.max())
    return finish(ax, "frequency", "amplitude")


def _drawable(times: Times, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, float)
    if array.shape[:1] != np.shape(times):
        raise InputError(f"A curve has shape {array.shape}. Give it a row for each of the times.")
    return np.where(np.abs(array) < _TOO_LARGE, array, np.nan)


def _column(a: ArrayLike, mode: int) -> np.ndarray:
    array = np.asarray(a)
    if array.ndim != 2 or not 1 <= mode <= array.shape[1]:
        raise InputError(f"Coefficients of shape {array.shape} have no mode {mode}. Count from 1.")
    return array[:, mode - 1]
