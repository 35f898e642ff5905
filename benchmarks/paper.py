"""Every table of the paper, measured beside published, under both protocols."""

import csv
import re
from functools import partial
from itertools import groupby, product

import numpy as np
from common import RESULTS, ReportTable, main, rms
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

import ddvms_jax as dv
from ddvms_jax.cases import CASES, prepare
from ddvms_jax.cases.study import PROTOCOLS, Study
from ddvms_jax.report.results import error_tables


def study_of(case, regime, protocol="default"):
    data = prepare.reduced_data(case, case.regimes[regime], case.ranks)
    return Study(case, data, regime, protocol)


def tables(case, protocol):
    found = []
    for regime in case.regimes:
        study = study_of(case, regime, protocol)
        results, _ = study.run(case.ranks, refined=False)
        if (regime, protocol) == ("reconstructive", "paper"):
            results += study.fixed_tolerances(case.ranks)
        found += error_tables(results)
    return found


def recorded():
    """(case, protocol, regime, r, our 3S error, the paper's), from the CSV files."""
    for case, protocol in product(CASES, reversed(PROTOCOLS)):
        path = RESULTS / f"paper-{case}-{protocol}.csv"
        lines = path.read_text().splitlines()
        title = lines[0].removeprefix("# ")  # of a file with only one table
        for row in csv.DictReader(line for line in lines if not line.startswith("#")):
            if found := re.fullmatch(r"[\w-]+, ([\w-]+), \w+ protocol", row.get("table", title)):
                ours = float(row["3S"].split()[0].replace("diverged", "inf"))
                yield case, protocol, found[1], int(row["r"]), ours, float(row["3S: paper"])


def summary():
    cells = {}
    for (case, _), rows in groupby(recorded(), lambda row: row[:2]):
        ratios = np.array([ours / paper for *_, ours, paper in rows])
        figures = f"{np.sum(ratios <= 1)} of {len(ratios)}", f"{np.median(ratios):.2g}"
        cells[case] = [*cells.get(case, [case]), *figures]
    headings = ["case", "`paper`: rows at or below", "median ratio"]
    headings += ["`default`: rows at or below", "median ratio"]
    return [ReportTable("Our 3S error against the paper's", headings, list(cells.values()))]


def misses():
    """Why the default is above the paper in some rows of the cylinders."""
    rows = []
    for name, protocol, regime, r, ours, paper in recorded():
        if protocol == "paper" or not name.startswith("cylinder") or ours <= paper:
            continue
        study = study_of(CASES[name], regime)
        training, test, options = study.training(r), study.test(r), study.options(r)
        rom = dv.select(training, **options)
        tuned = dv.select(training, **options | {"score": dv.TrajectoryError("mean", test)})
        errors = [
            study.case.measure(study.data, test, x).error for x in (tuned, dv.refine(rom, training))
        ]
        clock = minimize_scalar(
            partial(retimed, rom, test), bounds=(-1e-3, 1e-3), options={"xatol": 1e-8}
        )
        figures = [f"{x:.2g}" for x in (ours / paper, clock.fun / paper, *np.divide(errors, paper))]
        rows.append([name, regime, str(r), figures[0], f"{clock.x:+.0e}", *figures[1:]])
    headings = ["case", "regime", "r", "default", "its frequency's error", "without that error"]
    headings += ["chosen on the test window", "after `refine`"]
    return [
        ReportTable(
            "The cylinders' rows above the paper: our error over the paper's", headings, rows
        )
    ]


def retimed(rom, test, lead):
    """The error once the model's clock is slowed by this fraction."""
    path = np.asarray(rom.integrate(test.coefficients[0], test.times))
    times = test.times - lead * (test.times - test.times[0])
    return np.linalg.norm(CubicSpline(test.times, path)(times) - test.coefficients, axis=1).mean()


def step_forecast():
    """The 60 stored modes and their Galerkin model stand in for the solver."""
    data, rows = study_of(CASES["step"], "reconstructive").data, []
    whole = dv.Snapshots(data.coefficients, data.times)
    seen, truth = whole.between(stop=135), whole.between(135.01)
    options = {"stepper": "bdf2", "horizon": 150.0}

    def system(a):
        return data.galerkin.rates(a[None])[0]

    for name, source, r in (("all", whole, 10), ("t ≤ 135", seen, 10), ("t ≤ 135", seen, 40)):
        basis = dv.pod(source, r)
        rom = dv.select(dv.reduce(seen, system, basis), trust=True, **options)
        a, size = rom.forecast_coefficients(truth.times), rms(truth.states)
        best = basis.project(truth.states)
        parts = (rom.reconstruct(a) - truth.states, rom.reconstruct(best) - truth.states, a - best)
        expected = rms(rom.trust.error(truth.times)[:, None])
        figures = [f"{x:.2f}" for x in (*(rms(part) / size for part in parts), expected)]
        rows.append([name, str(r), *figures, rom.trust.verdict])
    headings = ["snapshots in the basis", "r", "error", "of the modes", "of the dynamics"]
    title = "The step, forecast from t = 135 to 150: errors over the size of the fluctuations"
    return [ReportTable(title, [*headings, "`rom.trust` expects", "verdict"], rows)]


def gain():
    """Change the paper's Burgers recipe into the default one, a piece at a time."""
    case, family = CASES["burgers"], CASES["burgers"].paper_families[0]
    data = prepare.reduced_data(case, case.regimes["reconstructive"], case.ranks)
    paper = {"families": family, "bounded": False}
    recipes = [
        (
            "the paper's: backward Euler, convective target",
            data.paper_training,
            paper | {"stepper": "backward-euler"},
        ),
        (
            "only the target changed, to the whole residual",
            data.training,
            paper | {"stepper": "backward-euler"},
        ),
        ("only the stepper changed, to RK4", data.paper_training, paper),
        ("both changed", data.training, paper),
        ("the default: both, and all forms and regularisers", data.training, {}),
    ]
    rows = [
        [
            name,
            *(
                f"{dv.select(make(r), horizon=1.0, **options).selection.error:.2e}"
                for r in case.ranks
            ),
        ]
        for name, make, options in recipes
    ]
    return [
        ReportTable(
            "Burgers, reconstructive: 3S error", ["recipe", *(f"r = {r}" for r in case.ranks)], rows
        )
    ]


def robustness():
    """The reconstructive rows in which moved starts rule out the most accurate candidate."""
    rows = []
    for case in (case for case in CASES.values() if case.name != "qge"):
        study = study_of(case, "reconstructive")
        for r in (r for r in case.ranks if r <= 20):
            roms = (
                dv.select(study.training(r), **study.options(r), **moved)
                for moved in ({}, {"perturbation": 1e-6})
            )
            robust, frail = (case.measure(study.data, study.test(r), rom).error for rom in roms)
            if robust > 1.01 * frail:
                rows.append([case.name, str(r), f"{robust:.3e}", f"{frail:.3e}"])
    headings = ["case", "r", "default", "`perturbation=1e-6`"]
    return [
        ReportTable("3S errors that differ, up to r = 20 and without the ocean", headings, rows)
    ]


if __name__ == "__main__":
    sections = {
        f"{name}-{protocol}": partial(tables, case, protocol)
        for name, case in CASES.items()
        for protocol in reversed(PROTOCOLS)
    }
    others = (gain, robustness, summary, misses, step_forecast)
    main(__file__, sections | {section.__name__: section for section in others})
