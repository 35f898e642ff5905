"""The default device beside this machine's CPU: their times, and whether they agree.

With no accelerator, a second CPU device stands in for one. Its times would mean nothing, so what
would be sent to a real one is counted instead.
"""

import math
import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import cache
from unittest.mock import patch

import jax

jax.config.update("jax_num_cpu_devices", 2)

import numpy as np  # noqa: E402
from common import PAPER_FAMILY, ReportTable, burgers_problem, main, timed  # noqa: E402

import ddvms_jax as dv  # noqa: E402
from ddvms_jax import placement  # noqa: E402
from ddvms_jax.arrays import cast  # noqa: E402
from fom.burgers import Burgers  # noqa: E402
from fom.qge import QGE  # noqa: E402

CPU, STAND_IN = jax.local_devices(backend="cpu")
#: Round-off may decide a near tie between models, which forecast alike only to about the first.
FITS_AGREE, AGREE = 1e-2, {"float64": 1e-6, "float32": 1e-3}


@cache
def solve_burgers(viscosity, elements, snapshots):
    solver, times = Burgers(viscosity, elements), np.linspace(0, 0.6, snapshots)
    with jax.default_device(CPU):
        return solver, dv.Snapshots(solver.solve(times), times)


@cache
def fit_small():
    solver, snapshots = solve_burgers(5e-3, 256, 600)
    with jax.default_device(CPU):
        return dv.fit(snapshots, solver, r=10, progress=False)


# Each job is made for a precision, and gives a function to time.


def small_fit(dtype):
    snapshots = solve_burgers(5e-3, 256, 600)[1]
    return lambda: dv.fit(snapshots, r=7, progress=False).forecast([0.61, 0.62])


def exhaustive_search(dtype):
    with jax.default_device(CPU):
        problem = burgers_problem(10)
    execution = dv.Execution(precision=dtype, prune=False)
    options = {"families": PAPER_FAMILY, "horizon": 1.0, "bounded": False, "budget": math.inf}
    return lambda: dv.select(problem, execution=execution, **options).selection.error


def wide_fit(dtype):
    solver, snapshots = solve_burgers(5e-4, 2048, 600)
    # Three scales would take the stand-in for an accelerator over ten minutes.
    options = {"r": 100, "closure": "2s", "center": False, "progress": False}
    return lambda: dv.fit(snapshots, solver, **options).forecast([0.61, 0.62])


def large_pod(dtype):
    random = np.random.default_rng(0)
    weights = random.standard_normal((1500, 40)) * 0.8 ** np.arange(40)
    snapshots = dv.Snapshots(weights @ random.standard_normal((40, 80_000)), np.arange(1500.0))
    return lambda: dv.pod(snapshots, 20).singular_values[:20]


def predictions(dtype):
    rom, times = cast(fit_small(), dtype), np.linspace(0, 0.1, 101)
    start = rom.project(solve_burgers(5e-3, 256, 600)[1].states[0])
    starts = (start * np.linspace(0.9, 1.1, 10_000)[:, None]).astype(dtype)
    slopes = jax.jit(jax.vmap(jax.grad(lambda a: (rom.integrate(a, times)[-1] ** 2).sum())))
    return as_one_launch(lambda: slopes(starts), len(starts), 2 * (len(times) - 1), starts)


def ensemble(dtype):
    rom = cast(fit_small(), dtype)
    return lambda: rom.sample([0.8], members=4096).mean(axis=0)


def burgers_solver(dtype):
    solver, times = cast(Burgers(1e-3, 2048), dtype), np.linspace(0, 0.2, 21, dtype=dtype)
    return as_one_launch(lambda: solver.solve(times)[-1], 2048, 200)


def ocean_solver(dtype):
    ocean, times = QGE((257, 513), dtype=dtype), np.array([0, 0.01])
    still = np.zeros(ocean.shape, dtype)
    return as_one_launch(lambda: ocean.solve(still, times, 100)[-1], still.size, 100, still)


def as_one_launch(function, width, steps, sent=None):
    """A program of the caller's own runs on the default device, without a word to the library."""

    def run():
        result = function()
        size = result.nbytes + getattr(sent, "nbytes", 0)
        jax.monitoring.record_event(
            placement.LAUNCH, width=width, used=width, steps=steps, bytes=size
        )
        return result

    return run


BOTH = ("float64", "float32")
JOBS = {
    "a default fit, r = 7": (small_fit, BOTH[:1]),
    "every 3S candidate to its end, r = 10": (exhaustive_search, BOTH),
    "two scales with an equation, r = 100": (wide_fit, BOTH[:1]),
    "POD of 1 GB": (large_pod, BOTH[:1]),
    "10,000 predictions, with gradients": (predictions, BOTH),
    "an ensemble of 4,096": (ensemble, BOTH),
    "the Burgers solver": (burgers_solver, BOTH),
    "the ocean solver": (ocean_solver, BOTH),
}


@contextmanager
def standing_in():
    """As if the second CPU device were a GPU, and JAX's default."""
    listed = placement._list_devices
    emulated = placement.Devices((CPU,), (STAND_IN,), default=STAND_IN)
    with (
        patch.object(placement, "_list_devices", lambda x: listed(x) if x is CPU else emulated),
        jax.default_device(STAND_IN),
    ):
        yield


@contextmanager
def counting():
    """Gives the launches on the accelerator, and the compilations by where they are for."""
    launches, compilations = [], Counter()

    def on_event(event, **details):
        if event == placement.LAUNCH:
            launches.append(details)

    def on_duration(event, seconds, **details):
        if "backend_compile" in event:
            compilations[placement.is_on_accelerator()] += 1

    jax.monitoring.register_event_listener(on_event)
    jax.monitoring.register_event_duration_secs_listener(on_duration)
    yield launches, compilations
    jax.monitoring.unregister_event_listener(on_event)
    jax.monitoring.unregister_event_duration_listener(on_duration)


def describe_counts(launches, compilations):
    loops = [x for x in launches if x["steps"]]
    widths = [x["width"] for x in loops]
    used, every = (sum(x[key] * x["steps"] for x in loops) for key in ("used", "width"))
    return [
        f"{len(launches):,}",
        f"{sum(x['steps'] for x in loops):,}",
        " to ".join(f"{x:,}" for x in sorted({min(widths), max(widths)})) if loops else "",
        f"{used / every:.0%}" if loops else "",
        f"{sum(x['bytes'] for x in launches) / 1e6:,.0f}",
        str(compilations[True]),
    ]


def run_job(make, dtype, place, repeat):
    """Its result, its counts, and its seconds: the first time, and again if that is asked for."""
    with place:
        function = make(dtype)
        with counting() as counts:
            result, first = timed(function)
        seconds = [first, *([timed(function)[1]] if repeat else [])]
    return np.asarray(result, float), describe_counts(*counts), seconds


def devices():
    is_real, rows, differing = jax.default_backend() != "cpu", [], []
    for name, (make, dtypes) in JOBS.items():
        for dtype in dtypes:
            # A fit that takes a minute is mostly not compilation, and is run once.
            repeat = is_real and make is not wide_fit
            expected, _, on_cpu = run_job(make, dtype, jax.default_device(CPU), repeat)
            found, counts, seconds = run_job(
                make, dtype, nullcontext() if is_real else standing_in(), repeat
            )
            apart = np.linalg.norm(found - expected) / np.linalg.norm(expected)
            if not apart <= (FITS_AGREE if make in (small_fit, wide_fit) else AGREE[dtype]):
                differing.append(f"{name} in {dtype}")
            times = [", ".join(f"{x:.3g}" for x in each) for each in (seconds, on_cpu)]
            figures = [*times, f"{on_cpu[-1] / seconds[-1]:.1f}"] if is_real else counts
            rows.append([name, dtype, *figures, f"{apart:.0e}"])
            print(*rows[-1], f"({sum(on_cpu + seconds):.0f} s)", sep=" | ", file=sys.stderr)
    if differing:
        sys.exit(f"The device and the CPU disagree on: {'; '.join(differing)}.")
    if is_real:
        title = f"{jax.devices()[0].device_kind} beside the CPU"
        headings = ["device, s (first, again)", "CPU, s", "speed-up"]
    else:
        title = "What an accelerator would be sent, counted on a CPU that stands in for one"
        headings = [
            "launches",
            "serial steps",
            "widths",
            "lanes in use",
            "MB moved",
            "compilations",
        ]
    return [ReportTable(title, ["job", "precision", *headings, "difference"], rows)]


if __name__ == "__main__":
    main(__file__, {"devices": devices})
