"""Growth that the data itself shows, which a model may therefore go on with.

A linear map of recent samples is fitted without the end of a run. Each of its left eigenvectors
picks one motion out of the data. That motion grows if a rising exponential, also fitted without
the end, forecasts it there. A miss that noise does not explain says that it has begun to level off.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ddvms_jax.dynamics.memory.resampling import resampled, unbroken
from ddvms_jax.reduction.pace import ROUND_OFF
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.selection.constants import (
    GOOD,
    GROWTH_ENDS,
    GROWTH_MISS,
    GROWTH_NOISE,
    GROWTH_OVERLAP,
    ORIGINS,
    ROOM,
)
from ddvms_jax.selection.memory.clock import plain_clock

Times = Float[np.ndarray, " times"]
Signal = Complex[np.ndarray, " times"]

#: The map has at most so many columns, which part two dozen tones, and four ticks for each.
_MOST_COLUMNS, _TICKS_PER_COLUMN = 48, 4
#: Of a longer run, only the end is looked at. A shorter one leaves too little to hold back.
_MOST_TICKS, _FEWEST_TICKS = 20_000, 16
#: How often a motion may grow by a factor of e within the data: from a drift, up to where its
#: start would be lost in round-off.
_FOLDINGS = np.geomspace(0.1, 36, 60)
#: The largest exponent whose result can still be squared.
_LARGEST_EXPONENT = 300.0


class Exponential(NamedTuple):
    """offset + amplitude exp(rate t), where t counts from the end of the run."""

    rate: complex
    amplitude: complex
    offset: complex

    def at(self, leads: Times) -> Signal:
        return self.offset + self.amplitude * np.exp(self.rate * leads)


@dataclass(frozen=True, eq=False)
class Growth:
    """One growing motion of a run. It levels off at about `ceiling` times its size at the end.

    Within the data it has grown by e to the power `foldings`. `picker` gives it from the last few
    ticks of the leading modes, and `shape` times its size is what it adds to the wide coefficients.
    """

    curve: Exponential
    ceiling: float
    foldings: float
    tick: float
    picker: Complex[np.ndarray, "modes lags"]
    shape: Complex[np.ndarray, " width"]

    @property
    def rate(self) -> float:
        return float(self.curve.rate.real)

    def ticks_until(self, lead: float) -> Times:
        return self.tick * np.arange(1, np.ceil(lead / self.tick) + 1)

    def rise(self, leads: Times) -> Times:
        """How much its size has grown, so far beyond the run."""
        factors = np.exp(np.minimum(self.rate * leads, _LARGEST_EXPONENT))
        return abs(self.curve.amplitude) * (np.minimum(factors, self.ceiling) - 1)

    def misses(self, ticks: Table, leads: Times) -> Times:
        """How far the motion is off in the last of these ticks, which lie so far beyond the run."""
        (rate, amplitude, offset), rows = self.curve, _windows(ticks, *self.picker.shape)
        turned = np.exp(1j * (np.angle(amplitude) + rate.imag * leads))
        expected = offset + (abs(amplitude) + self.rise(leads)) * turned
        return np.abs(rows[-len(leads) :] @ self.picker.ravel() - expected)


def find_growth(problem: ReducedProblem, run: int) -> list[Growth]:
    """The motions of this run that grow. Most data has none."""
    return problem.once(("growth", run), lambda: _search_run(problem, problem.wide_runs[run]))


def find_instabilities(problem: ReducedProblem, run: int) -> list[Growth]:
    """Those motions that are more than a drift, and far from levelling off."""
    return [x for x in find_growth(problem, run) if x.foldings > 1 and x.ceiling > ROOM]


def checked_runs(problem: ReducedProblem) -> list[int]:
    """Runs at the same parameters test the same model, so the first and the last stand for all."""
    return sorted({group[end] for group in problem.settings.values() for end in (0, -1)})


def room_to_grow(
    problem: ReducedProblem, run: int, start: float, horizon: float, nudge: float
) -> float:
    """The multiple of the data's peak that its growth may reach, from `start` to the `horizon`.

    A start that is moved by the fraction `nudge` sets the motion off, however small it was there.
    """
    group = next(group for group in problem.settings.values() if run in group)
    beyond, rooms = np.array(horizon - problem.runs[run].times[-1]), [1.0]
    for growth in (x for index in {group[0], group[-1]} for x in find_growth(problem, index)):
        continued = growth.rise(beyond) * np.linalg.norm(growth.shape) / problem.peak
        set_off = nudge * np.exp(min(growth.rate * (horizon - start), _LARGEST_EXPONENT))
        # A ceiling is known to about a factor of two, and the limit already has ROOM in it.
        rooms.append(min(float(continued + set_off), 2 * growth.ceiling / ROOM))
    return max(rooms)


def fastest_growth(problem: ReducedProblem) -> float:
    """The rate of the fastest instability, or zero."""
    every = (x for run in checked_runs(problem) for x in find_instabilities(problem, run))
    return max((x.rate for x in every), default=0.0)


def _search_run(problem: ReducedProblem, run: Run) -> list[Growth]:
    """Small maps come first, since a large one can write any smooth curve as exponentials."""
    clock = plain_clock(problem)
    last = run.rows(unbroken(run.times, clock.gap)[-1])
    ticks = resampled(last.times, last.coefficients, clock.spacing)[-_MOST_TICKS:]
    if len(ticks) < _FEWEST_TICKS:
        return []
    most = min(_MOST_COLUMNS, len(ticks) // _TICKS_PER_COLUMN)
    r, wide = min(problem.r, most), min(problem.width, most // 2)
    pairs = [(min(modes, wide), 2) for modes in (r, r + 2, 2 * r + 2, wide)]
    maps = dict.fromkeys([(r, 1), *pairs, (r, most // r)])
    for end in GROWTH_ENDS:
        for modes, lags in maps:
            motions = list(_rising_motions(ticks, clock.spacing, modes, lags, end))
            if grown := [growth for growth, forecast_well in motions if forecast_well]:
                # Motions are coupled, so where one levels off the others will.
                ceiling = min(growth.ceiling for growth, _ in motions)
                return [replace(growth, ceiling=ceiling) for growth in grown]
    return []


def _rising_motions(
    ticks: Table, tick: float, modes: int, lags: int, end: float
) -> Iterator[tuple[Growth, bool]]:
    """Those that an exponential roughly foretells in the `end`, and whether each surely grows."""
    rows = _windows(ticks, modes, lags)
    leads, seen = tick * np.arange(1.0 - len(rows), 1), len(rows) - max(round(end * len(ticks)), 2)
    factors, pickers = _fit_map(rows[:seen])
    signals = rows @ pickers
    shapes = np.linalg.lstsq(signals - signals.mean(axis=0), ticks[lags - 1 :])[0]
    for factor, picker, signal, shape in zip(factors, pickers.T, signals.T, shapes, strict=True):
        size, oscillates = _rms(signal[seen:] - signal[:seen].mean()), factor.imag > 0
        if factor.imag < 0 or size <= (1 + GROWTH_MISS) * signal[:seen].std():
            continue
        early = _fit_exponential(leads[:seen], signal[:seen], oscillates)
        misses, foldings = (signal - early.at(leads)) / size, early.rate.real * np.ptp(leads)
        miss = _rms(misses[seen:])
        # Within a short end, a slow motion is foretold by its smoothness alone.
        too_slow = end < GROWTH_ENDS[0] and foldings * end < 2 * GROWTH_MISS
        if miss > 2 * GROWTH_MISS or too_slow:
            continue
        # Under Landau's equation, a motion falls short by half the square of its share of the top.
        levels_off = miss > GROWTH_NOISE * _miss_from_noise(leads, early.rate, misses[:seen], lags)
        ceiling = (2 * miss) ** -0.5 if levels_off and miss > ROUND_OFF**0.5 else np.inf
        curve = _fit_exponential(leads, signal, oscillates)
        paired = shape * (np.sqrt(2) if oscillates else 1)  # with its conjugate
        growth = Growth(curve, ceiling, foldings, tick, picker.reshape(modes, lags), paired)
        # A steady oscillation would miss by about half the foldings, and growth must do far better.
        foretold = miss < GROWTH_MISS * (min(foldings / 2, 1) if oscillates else 1)
        distinct = np.linalg.norm(picker) * np.linalg.norm(shape) < GROWTH_OVERLAP
        misfit = size * _rms(misses[:seen])
        yield growth, bool(foretold and distinct) and _was_there_before(growth, rows, leads, misfit)


def _was_there_before(growth: Growth, rows: Table, leads: Times, misfit: float) -> bool:
    """Whether a map of the early rows has the same motion, unless it was still hidden there.

    A passing pulse also looks like growth, but at a rate that changes with the stretch of data.
    """
    rate, amplitude, _ = growth.curve
    for count in sorted(round(origin * len(rows)) for origin in ORIGINS)[:-1]:
        if growth.foldings > 1 and abs(amplitude * np.exp(rate * leads[count])) > 5 * misfit:
            factors, pickers = _fit_map(rows[:count])
            nearest = np.argmin(np.abs(factors - np.exp(rate * growth.tick)))
            signal = rows[:count] @ pickers[:, nearest]
            earlier = _fit_exponential(leads[:count], signal, bool(rate.imag)).rate
            return bool(abs(earlier - rate) < GOOD * rate.real)
    return True


def _windows(ticks: Table, modes: int, lags: int) -> Float[np.ndarray, "rows columns"]:
    windows = np.lib.stride_tricks.sliding_window_view(ticks[:, :modes], lags, axis=0)
    return windows.reshape(-1, modes * lags)


def _fit_map(rows: Table) -> tuple[Signal, Complex[np.ndarray, "columns motions"]]:
    """The eigenvalues of the map from each row to the next, and its left eigenvectors."""
    before, after = (x - x.mean(axis=0) for x in (rows[:-1], rows[1:]))
    left, values, right = np.linalg.svd(before, full_matrices=False)
    kept = values > ROUND_OFF * max(values[0], ROUND_OFF * np.linalg.norm(rows))
    whitening = right[kept].T / values[kept]
    factors, vectors = np.linalg.eig(left[:, kept].T @ after @ whitening)
    return factors, whitening @ vectors


def _fit_exponential(leads: Times, signal: Signal, oscillates: bool) -> Exponential:
    """Noise damps the map's own eigenvalue, so the rate is found afresh."""
    window, frequency = np.ptp(leads), 0.0
    if oscillates:
        # The taper keeps out the early noise, and the padding lets the peak be read finely.
        tapered = (signal - signal.mean()) * np.exp(3 * leads / window)
        spectrum = np.abs(np.fft.fft(tapered, 16 * len(signal)))
        frequency = (
            2 * np.pi * np.fft.fftfreq(len(spectrum), leads[1] - leads[0])[spectrum.argmax()]
        )
    rates = _FOLDINGS / window + 1j * frequency
    curves = np.exp(np.outer(rates.real, leads)) * np.exp(1j * frequency * leads)
    means = curves.mean(axis=1)
    curves -= means[:, None]
    sums, squares = curves.conj() @ signal, np.sum(np.abs(curves) ** 2, axis=1)
    best = np.argmax(np.abs(sums) ** 2 / squares)
    amplitude = sums[best] / squares[best]
    rough = Exponential(rates[best], amplitude, signal.mean() - amplitude * means[best])
    return _polish(leads, signal, rough)


def _polish(leads: Times, signal: Signal, curve: Exponential) -> Exponential:
    """By Gauss-Newton steps, of which a start within a tenth needs few."""
    for _ in range(4):
        slopes = _slopes(leads, curve.rate)
        offset, amplitude, change = np.linalg.lstsq(slopes, signal)[0]
        step = change / amplitude / np.ptp(leads)
        if not abs(step.real) < curve.rate.real / 2:
            break
        curve = Exponential(curve.rate + step, amplitude, offset)
    return curve


def _slopes(leads: Times, rate: complex) -> Complex[np.ndarray, "times 3"]:
    """Of an exponential, by its offset, its amplitude and its rate."""
    curve = np.exp(rate * leads)
    return np.column_stack([np.ones(len(leads)), curve, leads / np.ptp(leads) * curve])


def _miss_from_noise(leads: Times, rate: complex, misfits: Signal, lags: int) -> float:
    """To expect beyond the `misfits`, if they are noise: that noise, and what it did to the fit.

    Samples within `lags` of each other share their noise, and count as one.
    """
    slopes = _slopes(leads, rate)
    gains = slopes[len(misfits) :] @ np.linalg.pinv(np.linalg.qr(slopes[: len(misfits)], "r"))
    return _rms(misfits) * float(np.sqrt(1 + lags * np.sum(np.abs(gains) ** 2) / len(gains)))


def _rms(values: Signal) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
