"""Fits with hundreds of modes. Each runs in a process of its own, to show its peak memory."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from common import ReportTable, main, peak_gigabytes, timed

import ddvms_jax as dv
from fom.burgers import Burgers

SEEN, AHEAD, NOISE = 1000, 200, 0.05


def make_waves(count):
    """Travelling waves on 1,000 points. Their sizes fall slowly, and they share no period."""
    random, k, times = np.random.default_rng(1), np.arange(1, count + 1), np.arange(SEEN + AHEAD)
    frequencies = 0.03 + 1.2 * (k - 0.3 * random.random(count)) / count
    phases = frequencies * times[:, None] + random.uniform(0, 2 * np.pi, count)
    shapes = np.exp(-2j * np.pi * np.outer(k, np.arange(1000)) / 1000)
    clean = ((np.exp(1j * phases) / np.sqrt(k)) @ shapes).real
    return times, clean, clean + NOISE * clean.std() * random.standard_normal(clean.shape)


def fit_waves(count, r):
    times, clean, noisy = make_waves(count)
    data = dv.Snapshots(noisy[:SEEN], times[:SEEN])
    rom, seconds = timed(lambda: dv.fit(data, r=r, progress=False))
    return describe(f"{count} waves", r, rom, seconds, rom.forecast(times[SEEN:]), clean[SEEN:])


def fit_flow(r):
    solver, times = Burgers(5e-4, 2048), np.linspace(0, 1, SEEN + 1)
    states = np.asarray(solver.solve(times))
    rom, seconds = timed(lambda: dv.fit(dv.Snapshots(states, times), solver, r=r, progress=False))
    name = "a Burgers shock with its equation, replayed"
    return describe(name, r, rom, seconds, rom.predict(states[0], times), states)


def describe(name, asked, rom, seconds, found, truth):
    error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
    r = str(rom.r) if asked else f"chosen: {rom.r}"
    return [name, r, f"{seconds:.0f}", f"{peak_gigabytes():.1f}", f"{error:.1%}"]


def fits():
    jobs = [(fit_waves, 50, 100), (fit_waves, 100, 200), (fit_waves, 50, None), (fit_flow, 100)]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [pool.submit(*job).result() for job in jobs]
    title = (
        f"Default fits of {SEEN:,} snapshots. The waves have {NOISE:.0%} noise and no equation, "
        f"and are forecast {AHEAD} snapshots ahead"
    )
    return [ReportTable(title, ["data", "r", "seconds", "peak memory, GB", "error"], rows)]


if __name__ == "__main__":
    main(__file__, {"fits": fits})
