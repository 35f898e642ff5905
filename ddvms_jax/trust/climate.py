"""Whether long runs of a fitted model have the statistics of chaotic data."""

import numpy as np

from ddvms_jax.data.rows import spread_rows
from ddvms_jax.dynamics.stochastic.batches import Paths
from ddvms_jax.dynamics.stochastic.ensemble import Ensemble
from ddvms_jax.reduction.norms import Norms
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.long_run import LongRun
from ddvms_jax.rom.trust import NOTHING
from ddvms_jax.search.climate import Climate, add_sensor_noise
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.trust.pattern import Shown

_BINS, _MOST_STATES = 30, 20_000


def long_run(
    rom: FittedModel, problem: ReducedProblem, before: LongRun | None = None
) -> LongRun | None:
    """After a change the problem has only the modes, and what they miss is taken from `before`."""
    if (random := rom.perturbations) is None or not random.steady:
        return None
    from scipy.signal import welch  # half a second, which only steady random data needs

    climate = Climate.of(problem, random.tick, plain_clock(problem).gap)
    ensemble = Ensemble(rom.simulator(problem.runs[-1].parameters), random)
    run = add_sensor_noise(members := climate.run_afresh(ensemble), ensemble)
    misses, both = climate.misses(run.paths), (climate.blocks, climate.settled(run.paths))
    data, model = (x.reshape(-1, rom.r).var(axis=0).sum() for x in both)
    if before is None:
        variance = _compare_variances(rom, problem, climate.settled(members.paths))
    else:
        variance = before.variance * float(model / data) / (before.within_modes or before.variance)
    shown = Shown.of(problem)
    values = [np.moveaxis(shown.of_coefficients(x), 2, 0) for x in both]
    edges = np.array([np.linspace(*_span(*pair), _BINS + 1) for pair in zip(*values, strict=True)])
    densities = [[_density(x, e) for x, e in zip(side, edges, strict=True)] for side in values]
    spectra = [welch(x, 1 / random.tick, nperseg=min(x.shape[1], 512), axis=1) for x in values]
    return LongRun(
        holds=climate.distance(run) <= 1,
        mean=misses.mean,
        variance=variance,
        within_modes=float(model / data),
        autocorrelation=misses.autocorrelation,
        labels=shown.labels,
        edges=edges,
        densities=np.array(densities),
        frequencies=spectra[0][0][1:],
        powers=np.array([power.mean(axis=2)[:, 1:] for _, power in spectra]),
    )


def _compare_variances(rom: FittedModel, problem: ReducedProblem, paths: Paths) -> float:
    """Of the full states that `sample` gives, over the data's. Moving frames are left out."""
    a, norms = paths.reshape(-1, rom.r), Norms(Norms.of(problem).quantities)
    some = a[spread_rows(len(a), _MOST_STATES)]
    wide = np.asarray(rom.coordinates.widen(some))[:, : problem.width]
    wide = np.pad(wide - wide.mean(axis=0), ((0, 0), (0, problem.width - wide.shape[1])))
    data = norms.variation([problem.wide_runs[index] for index in problem.runs_like_the_last])
    varying = data > NOTHING * data.max()
    return float(np.mean(norms.distances(wide).mean(axis=0)[varying] / data[varying]))


def _span(data: np.ndarray, model: np.ndarray) -> tuple[float, float]:
    """All of the data, and all but the rarest of the model's many more values."""
    low, high = np.quantile(model, [0.001, 0.999])
    low, high = min(low, data.min()), max(high, data.max())
    return (low, high) if high > low else (low - 1, high + 1)


def _density(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.histogram(values, edges)[0] / values.size / np.diff(edges)
