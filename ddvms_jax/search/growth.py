"""Growth that the data itself shows, which a model may therefore go on with.

A linear map of recent samples is fitted without the end of a run. Each of its left eigenvectors
picks one motion out of the data. That motion grows if a rising exponential, also fitted without
the end, forecasts it there. A miss that noise does not explain says that it has begun to level off.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex, Float

from ddvms_jax.dynamics.memory.resampling import resampled, unbroken
from ddvms_jax.reduction.pace import ROUND_OFF
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.rom.trust import rms
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.search.constants import (
    GOOD,
    GROWTH_ENDS,
    GROWTH_MISS,
    GROWTH_NOISE,
    GROWTH_OVERLAP,
    ORIGINS,
    ROOM,
)
from ddvms_jax.search.exponential import (
    Exponential,
    Signal,
    Times,
    fit_bend,
    fit_exponential,
    miss_from_noise,
)

#: The map has at most so many columns, enough for two dozen tones, and four ticks for each.
_MOST_COLUMNS, _TICKS_PER_COLUMN = 48, 4
#: Of a longer run, only the end is looked at. A shorter one leaves too little to hold back.
_MOST_TICKS, _FEWEST_TICKS = 20_000, 16
#: Each tail that is searched is this many times shorter than the last.
_TAIL_RATIO = 3
#: The largest exponent whose result can still be squared.
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True, eq=False)
class Growth:
    """One growing motion of a run. It levels off at about `ceiling` times its size at the end.

    Noise may hide a ceiling as low as `lowest_ceiling`.
    Within the data it has grown by e to the power `foldings`. `picker` gives it from the last few
    ticks of the leading modes, and `shape` times its size is what it adds to the wide coefficients.
    """

    curve: Exponential
    ceiling: float
    lowest_ceiling: float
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

    def shortfall(self, leads: Times) -> Times:
        """Of `rise`, if it levels off at the lowest ceiling, as under Landau's equation."""
        decays, squared_share = np.exp(-2 * self.rate * leads), self.lowest_ceiling**-2
        with np.errstate(divide="ignore"):
            factors = (decays + squared_share * (1 - decays)) ** -0.5
        return np.maximum(self.rise(leads) - abs(self.curve.amplitude) * (factors - 1), 0)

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
    """Those that are more than a drift, and far from levelling off.

    Any growth earns a model room. An instability must also be followed, or it enters the claim.
    """
    return [x for x in find_growth(problem, run) if x.foldings > 1 and x.ceiling > ROOM]


def checked_runs(problem: ReducedProblem) -> list[int]:
    """Runs at the same parameters test the same model, so a few stand for all."""
    return sorted({x for group in problem.settings.values() for x in _pick_runs(problem, group)})


def _pick_runs(problem: ReducedProblem, group: tuple[int, ...]) -> set[int]:
    """The longest run, the shortest, and that with the fastest instability."""
    return {group[0], group[-1], max(group, key=lambda run: _find_fastest_rate(problem, run))}


def _find_fastest_rate(problem: ReducedProblem, run: int) -> float:
    return max((x.rate for x in find_instabilities(problem, run)), default=0.0)


def room_to_grow(
    problem: ReducedProblem, run: int, start: float, horizon: float, nudge: float
) -> float:
    """The multiple of the data's peak that its growth may reach, from `start` to the `horizon`.

    A start that is moved by the fraction `nudge` sets the motion off, however small it was there.
    """
    group = next(group for group in problem.settings.values() if run in group)
    beyond, rooms = np.array(horizon - problem.runs[run].times[-1]), [1.0]
    for growth in (x for index in _pick_runs(problem, group) for x in find_growth(problem, index)):
        continued = growth.rise(beyond) * np.linalg.norm(growth.shape) / problem.extent
        from_nudge = nudge * np.exp(min(growth.rate * (horizon - start), _LARGEST_EXPONENT))
        # A ceiling is known to about a factor of two, and the limit already has ROOM in it.
        rooms.append(min(float(continued + from_nudge), 2 * growth.ceiling / ROOM))
    return max(rooms)


def fastest_growth(problem: ReducedProblem) -> float:
    """The rate of the fastest instability, or zero."""
    return max(_find_fastest_rate(problem, run) for run in range(len(problem.runs)))


def _search_run(problem: ReducedProblem, run: Run) -> list[Growth]:
    """Growth that starts late, or whose rate drifts, is an exponential only in the tail."""
    clock = plain_clock(problem)
    last = run.rows(unbroken(run.times, clock.gap)[-1])
    ticks = resampled(last.times, last.coefficients, clock.spacing)[-_MOST_TICKS:]
    count, found = len(ticks), _search_ticks(problem, ticks, clock.spacing)
    while not found and (count := count // _TAIL_RATIO) >= _TAIL_RATIO * _FEWEST_TICKS:
        in_tail = _search_ticks(problem, ticks[-count:], clock.spacing)
        found = [x for x in in_tail if _is_unprecedented(x, ticks[:-count])]
    return found


def _is_unprecedented(growth: Growth, earlier: Table) -> bool:
    """Chaos also grows for a while, but to sizes that it has had before."""
    signal = _windows(earlier, *growth.picker.shape) @ growth.picker.ravel()
    return bool(np.abs(signal - growth.curve.offset).max() < GOOD * abs(growth.curve.amplitude))


def _search_ticks(problem: ReducedProblem, ticks: Table, tick: float) -> list[Growth]:
    """Small maps come first, since a large one can write any smooth curve as exponentials."""
    if len(ticks) < _FEWEST_TICKS:
        return []
    most = min(_MOST_COLUMNS, len(ticks) // _TICKS_PER_COLUMN)
    r, wide = min(problem.r, most), min(problem.width, most // 2)
    # A map is (modes, lags): the state, then ever more modes with their rates, then a history.
    pairs = [(min(modes, wide), 2) for modes in (r, r + 2, 2 * r + 2, wide)]
    maps = dict.fromkeys([(r, 1), *pairs, (r, most // r)])
    for end in GROWTH_ENDS:
        for modes, lags in maps:
            motions = list(_rising_motions(ticks, tick, modes, lags, end))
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
        size, oscillates = rms(signal[seen:] - signal[:seen].mean()), factor.imag > 0
        if factor.imag < 0 or size <= (1 + GROWTH_MISS) * signal[:seen].std():
            continue
        early = fit_exponential(leads[:seen], signal[:seen], oscillates)
        misses, foldings = (signal - early.at(leads)) / size, early.rate.real * np.ptp(leads)
        miss = rms(misses[seen:])
        # Within a short end, a slow motion is foretold by its smoothness alone.
        too_slow = end < GROWTH_ENDS[0] and foldings * end < 2 * GROWTH_MISS
        if miss > 2 * GROWTH_MISS or too_slow:
            continue
        levels_off = miss > GROWTH_NOISE * miss_from_noise(leads, early.rate, misses[:seen], lags)
        curve = fit_exponential(leads, signal, oscillates)
        bend, doubt = fit_bend(leads, signal, curve, lags)
        # Noise hides the miss sooner than the bend. Half of an oscillation's doubt is in its phase.
        is_bent = bend.real > GROWTH_NOISE * doubt / np.sqrt(1 + oscillates)
        ceiling = _estimate_ceiling(miss if levels_off else bend.real * is_bent)
        # A bend in the phase spoils a forecast as one in the size does.
        lowest = np.clip(_estimate_ceiling(abs(bend) + doubt), 1, ceiling)
        paired = shape * (np.sqrt(2) if oscillates else 1)  # with its conjugate
        growth = Growth(curve, ceiling, lowest, foldings, tick, picker.reshape(modes, lags), paired)
        # A steady oscillation would miss by about half the foldings, and growth must do far better.
        foretold = miss < GROWTH_MISS * (min(foldings / 2, 1) if oscillates else 1)
        distinct = np.linalg.norm(picker) * np.linalg.norm(shape) < GROWTH_OVERLAP
        misfit = size * rms(misses[:seen])
        yield growth, bool(foretold and distinct) and _was_there_before(growth, rows, leads, misfit)


def _estimate_ceiling(shortfall: float) -> float:
    """Under Landau's equation, a motion falls short by half the square of its share of the top."""
    return (2 * shortfall) ** -0.5 if shortfall > ROUND_OFF**0.5 else np.inf


def _was_there_before(growth: Growth, rows: Table, leads: Times, misfit: float) -> bool:
    """Whether a map of the early rows has the same motion. True if noise still hid it there.

    A passing pulse also looks like growth, but at a rate that changes with the stretch of data.
    """
    rate, amplitude, _ = growth.curve
    for count in sorted(round(origin * len(rows)) for origin in ORIGINS)[:-1]:
        if growth.foldings > 1 and abs(amplitude * np.exp(rate * leads[count])) > 5 * misfit:
            factors, pickers = _fit_map(rows[:count])
            nearest = np.argmin(np.abs(factors - np.exp(rate * growth.tick)))
            signal = rows[:count] @ pickers[:, nearest]
            earlier = fit_exponential(leads[:count], signal, bool(rate.imag)).rate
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
