"""What a user waits for: whole scripts and small fits, beside opinf's."""

import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import problems
from common import ReportTable, cell, main, timed

import ddvms_jax as dv

#: One run of a script can take a fifth longer than the next, so its best needs several turns.
TURNS = 3
LOAD = """
import sys, numpy as np
data = np.load(sys.argv[1])
u, t, ahead = data["u"], data["t"], data["ahead"]
"""
OURS = """
import ddvms_jax as dv
forecast = dv.fit(dv.Snapshots(u, t), r=6{}).forecast(ahead)
"""
#: What opinf is asked for is one quadratic form, with a search over its ridge.
FITS = {
    "default": "",
    "one form": ", closure='2s', families=dv.Quadratic(constant=True, normalize=True)",
}
THEIRS = """
import opinf
modes = np.linalg.svd(u, full_matrices=False)[2][:6]
size = np.abs(u @ modes.T).max()
a = modes @ u.T / size
model = opinf.models.ContinuousModel("cAH", solver=opinf.lstsq.L2Solver())
rom = opinf.ROM(model=model, ddt_estimator=opinf.ddt.UniformFiniteDifferencer(t, "ord6"))
search = {"test_time_length": np.ptp(t), "gridsearch_only": True}
rom.fit_regselect_continuous(np.logspace(-7, 2, 19), t, a, **search)
forecast = size * rom.predict(a[:, -1], np.append(t[-1], ahead)).T[1:] @ modes
"""
SCORE = """
print(np.linalg.norm(forecast - data["truth"]) / np.linalg.norm(data["truth"]))
"""
COUNTED = """
import jax
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
{}
print(sum("backend_compile" in event for event in events))
"""


def python(*arguments, cache):
    """In a process like a user's, which keeps its bytecode. `cache` is for the command line."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "DDVMS_CACHE", "PYTHONDONTWRITEBYTECODE")
    settings = {k: v for k, v in os.environ.items() if k not in unset}
    settings |= {"XDG_CACHE_HOME": cache, "MPLCONFIGDIR": f"{cache}/../matplotlib"}
    command = [sys.executable, *arguments]
    return timed(lambda: subprocess.check_output(command, env=settings, stderr=subprocess.PIPE))


def script():
    """Taken in turn, several times, and the best of each."""
    times, rows = np.linspace(0, 100, 1000), []
    periodic, wave = problems.HARMONICS(times), problems.BURGERS(times / 5)
    for name, truth, noise, seed in (
        ("a periodic flow", periodic, 0, 0),
        ("a decaying Burgers wave", wave, 0, 0),
        ("the periodic flow with 5 % noise", periodic, 0.05, 0),
        ("the Burgers wave with 1 % noise", wave, 0.01, 0),
        ("the Burgers wave with another draw of that noise", wave, 0.01, 1),
    ):
        white, runs = np.random.default_rng(seed).standard_normal(truth.shape), []
        seen = truth + noise * truth.std(0) * white
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/run.npz"
            np.savez(path, u=seen[:700], t=times[:700], ahead=times[700:], truth=truth[700:])

            def run(code, path=path, folder=folder):
                return python("-c", LOAD + code, path, cache=f"{folder}/cache")

            for _ in range(TURNS):
                runs.append(run(THEIRS + SCORE))
                runs += [run(OURS.format(options) + SCORE) for options in FITS.values()]
            counts = [int(run(COUNTED.format(OURS.format(x)))[0]) for x in FITS.values()]
        errors, seconds = np.array(runs, float).reshape(TURNS, -1, 2).min(axis=0).T
        for i, (fit, count) in enumerate(zip(FITS, counts, strict=True), 1):
            ours, both = f"{seconds[i]:.1f} ({seconds[i] / seconds[0]:.2f})", errors[[0, i]]
            rows.append([name, fit, f"{seconds[0]:.1f}", ours, str(count), *map(cell, both)])
    headings = ["data", "our fit", "opinf", "ours", "compilations"]
    title = "Seconds from the imports to a forecast at r = 6, and in brackets ours over opinf's"
    return [
        ReportTable(title, [*headings, "its error", "our error"], sorted(rows, key=lambda x: x[1]))
    ]


def warm():
    from forecast import inferred

    def rate(u):
        k = np.fft.rfftfreq(64, 1 / 64)
        return np.fft.irfft(0.08j * k**3 * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u * u))

    times, start = np.linspace(0, 17, 341), 1 + 0.6 * np.cos(np.arange(64) * np.pi / 32)
    u = problems.solved(lambda _, u: rate(u), start, times)
    seen, ahead, truth = dv.Snapshots(u[:241], times[:241]), times[241:], u[241:]

    def theirs():
        modes = np.linalg.svd(seen.states, full_matrices=False)[2][:6]
        return inferred(seen.states @ modes.T, seen.times, ahead, ridges=28) @ modes

    def ours():
        return dv.fit(seen, rate, r=6, closure="2s", progress=False).forecast(ahead)

    # In turns, so that both meet the machine's quick and slow spells.
    with warnings.catch_warnings(action="ignore"):
        turns = [[timed(job, 3) for job in (theirs, ours)] for _ in range(5)]
    rows, names = [], ("opinf, over 28 ridge weights", "ours, with its verdict")
    for name, timings in zip(names, zip(*turns, strict=True), strict=True):
        forecasts, seconds = zip(*timings, strict=True)
        error = np.linalg.norm(forecasts[0] - truth) / np.linalg.norm(truth)
        rows.append([name, f"{min(seconds):.2f}", cell(error)])
    title = "A warm fit and forecast of KdV at r = 6, on 241 snapshots. Only we get the equation"
    return [ReportTable(title, ["method", "seconds", "error"], rows)]


def commands():
    with tempfile.TemporaryDirectory() as folder:
        run, rows = ["run", "burgers", "--out", folder], []
        for name, arguments in (
            ("`ddvms --help`", ["--help"]),
            ("`ddvms run burgers`, the first time", run),
            ("`ddvms run burgers` again", run),
        ):
            seconds = python("-m", "ddvms_jax", *arguments, cache=f"{folder}/cache")[1]
            rows.append([name, f"{seconds:.1f}"])
    return [ReportTable("Whole commands", ["command", "seconds"], rows)]


if __name__ == "__main__":
    main(__file__, {section.__name__: section for section in (script, warm, commands)})
