"""Every table of the paper, measured beside published, under both protocols."""

from functools import partial

from common import Table, main

import ddvms_jax as dv
from ddvms_jax.cases import CASES, prepare
from ddvms_jax.cases.study import PROTOCOLS, Study
from ddvms_jax.report.results import error_tables


def tables(case):
    found, short = [], []
    for regime, windows in case.regimes.items():
        data = prepare.reduced_data(case, windows, case.ranks, None)
        for protocol in reversed(PROTOCOLS):
            study = Study(case, data, regime, protocol)
            results, _ = study.run(case.ranks, refined=False)
            worse = [x for x in results if x.model == "3s" and not (x.error or 1e99) <= x.published]
            rows = ", ".join(
                f"{x.r} ({(x.error or float('inf')) / x.published:.4g})" for x in worse
            )
            short.append([regime, protocol, rows or "none"])
            if (regime, protocol) == ("reconstructive", "paper"):
                results += study.fixed_tolerances(case.ranks)
            found += error_tables(results)
    title = f"{case.name}: where our 3S error is above the paper's"
    return [Table(title, ["regime", "protocol", "r (ours / paper's)"], short), *found]


def gain():
    """Change the paper's Burgers recipe into the default one, a piece at a time."""
    case, family = CASES["burgers"], CASES["burgers"].paper_families[0]
    data = prepare.reduced_data(case, case.regimes["reconstructive"], case.ranks, None)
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
        Table(
            "Burgers, reconstructive: 3S error", ["recipe", *(f"r = {r}" for r in case.ranks)], rows
        )
    ]


def robustness():
    """The reconstructive rows in which moved starts rule out the most accurate candidate."""
    rows = []
    for case in (case for case in CASES.values() if case.name != "qge"):
        data = prepare.reduced_data(case, case.regimes["reconstructive"], case.ranks, None)
        study = Study(case, data, "reconstructive", "default")
        for r in (r for r in case.ranks if r <= 20):
            roms = (
                dv.select(study.training(r), **study.options(r), **moved)
                for moved in ({}, {"perturbation": 1e-6})
            )
            robust, frail = (case.measure(data, study.test(r), rom).error for rom in roms)
            if robust > 1.01 * frail:
                rows.append([case.name, str(r), f"{robust:.3e}", f"{frail:.3e}"])
    headings = ["case", "r", "default", "`perturbation=1e-6`"]
    return [Table("3S errors that differ, up to r = 20 and without the ocean", headings, rows)]


if __name__ == "__main__":
    sections = {name: partial(tables, case) for name, case in CASES.items()}
    main(__file__, sections | {"gain": gain, "robustness": robustness})
