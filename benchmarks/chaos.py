"""Long-time statistics of chaotic flows, with and without noise and calibration."""

from dataclasses import replace

import numpy as np
from common import ReportTable, main, timed
from scipy.integrate import solve_ivp

import ddvms_jax as dv
from ddvms_jax.search.options import Options
from ddvms_jax.search.sampling import sampling_error
from ddvms_jax.selection.choose import choose
from ddvms_jax.training.calibration import calibrate_if_asked

RUNS = 49


def fresh_runs(rom, problem):
    """The means and variances of runs from perturbed starts that no fit has used."""
    first, random = problem.coefficients[0], np.random.default_rng(3)
    starts = first + 1e-6 * np.abs(first).mean() * random.standard_normal((RUNS, rom.r))
    paths = (np.asarray(rom.integrate(start, problem.times)) for start in starts)
    with np.errstate(all="ignore"):
        return np.array([(a.mean(axis=0), a.var(axis=0)) for a in paths]).swapaxes(0, 1)


def medians(means, variances, test, observable, reference):
    target = test.coefficients.var(axis=0)
    figures = (
        np.sum((means @ observable.T - reference) ** 2, axis=1),
        variances.sum(axis=1) / target.sum(),
        np.linalg.norm(variances - target, axis=1) / np.linalg.norm(target),
    )
    return [
        f"{np.median(np.nan_to_num(x, nan=np.inf)):.{n}f}"
        for x, n in zip(figures, (3, 2, 2), strict=True)
    ]


def compare(training, test, observable, reference, **options):
    """Rows for the search's winner, and for what calibration makes of it."""
    winner, searching = timed(lambda: choose([training], Options(**options))[0].fit())
    rom, calibrating = timed(lambda: calibrate_if_asked(winner, training, Options(**options)))
    floor = f"{sampling_error(test.coefficients @ observable.T) ** 2:.2g}"
    return [
        [
            str(test.r),
            name,
            floor,
            *medians(*fresh_runs(model, test), test, observable, reference),
            f"{seconds:.0f}",
        ]
        for name, model, seconds in (
            ("the search", winner, searching),
            ("calibrated", rom, searching + calibrating),
        )
    ]


HEADINGS = ["r", "model", "sampling floor", "error of the mean", "total variance / the data's"]
HEADINGS += ["error of the variances", "seconds"]


def ocean():
    rows = []
    for r in (10, 15, 20, 25):
        example = dv.Example("qge", r)
        data, score = example.training, example.options["score"]
        rows += compare(data, data, score.observable, score.reference, **example.options)
    title = f"The ocean, on its training window: medians of {RUNS} runs"
    return [ReportTable(title, HEADINGS, rows)]


def split(problem, observable, **options):
    """Fit to the first half, and score on the second."""
    middle = len(problem.times) // 2
    early, late = (
        problem.between(stop=problem.times[middle]),
        problem.between(problem.times[middle + 1]),
    )
    target = (observable, observable @ late.coefficients.mean(axis=0))
    scores = medians(
        early.coefficients.mean(axis=0)[None], early.coefficients.var(axis=0)[None], late, *target
    )
    rom, seconds = timed(lambda: dv.select(early, **options))
    members = rom.project(rom.sample(late.times, RUNS))
    pooled = members.reshape(1, -1, rom.r)
    floor = f"{sampling_error(late.coefficients @ observable.T) ** 2:.2g}"
    rows = {
        "the flow's first half": [*scores, ""],
        "integrate": [*medians(*fresh_runs(rom, late), late, *target), ""],
        "sample": [
            *medians(members.mean(axis=1), members.var(axis=1), late, *target),
            f"{seconds:.0f}",
        ],
        "all members together": [
            *medians(pooled.mean(axis=1), pooled.var(axis=1), late, *target),
            "",
        ],
    }
    return [[str(problem.r), name, floor, *cells] for name, cells in rows.items()]


def halves():
    rows = []
    for r in (10, 20):
        example = dv.Example("qge", r)
        score = replace(example.options["score"], reference=None)
        rows += split(example.training, score.observable, **example.options | {"score": score})
    return [ReportTable("The ocean, fitted to t = 10 to 45 and scored on 45 to 80", HEADINGS, rows)]


def lorenz96():
    def rate(u):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8

    times = np.linspace(20, 620, 12_001)
    start = 8 + np.sin(np.arange(16.0))
    run = solve_ivp(lambda _, u: rate(u), (0, times[-1]), start, t_eval=times, rtol=1e-7)
    snapshots, rows = dv.Snapshots(run.y.T, times), []
    basis = dv.pod(snapshots.between(stop=times.mean()), 13, center=True)
    for r in (10, 13):
        rows += split(dv.reduce(snapshots, rate, basis.truncate(r)), np.eye(r))
    return [
        ReportTable(
            "Lorenz-96 with 16 unknowns, fitted to one half and scored on the other", HEADINGS, rows
        )
    ]


if __name__ == "__main__":
    sections = (ocean, halves, lorenz96)
    main(__file__, {section.__name__: section for section in sections})
