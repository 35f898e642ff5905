"""The standard closures beside the data-driven ones, in the paper's studies."""

import warnings

import numpy as np
from common import ReportTable, cell, main

import ddvms_jax as dv

CLOSURES = {
    "Galerkin": {"closure": "none"},
    **{
        str(recipe): {"recipes": [recipe]}
        for recipe in (
            *map(dv.EddyViscosity, ("constant", "modal", "smagorinsky")),
            *(dv.Leray(), dv.TimeRelaxation(), dv.PetrovGalerkin()),
        )
    },
    "two scales": {"closure": "2s"},
    "three scales": {"closure": "3s"},
}
#: Each is fitted to this share of its training window.
SEEN = 0.7


def measure(case, r):
    """For each closure, within what it saw and beyond. The ocean is chaotic, so its mean counts."""
    example = dv.Example(case, r)
    whole, cut = example.training, int(SEEN * len(example.training.times))
    seen, is_chaotic = whole.between(stop=whole.times[cut]), case == "qge"
    options = {"stepper": example.options["stepper"], "horizon": whole.times[-1]}
    for given in CLOSURES.values():
        with warnings.catch_warnings(action="ignore"), dv.quiet(True):
            score = {"score": dv.TimeAverage()} if is_chaotic else {}
            rom, errors = dv.select(seen, **options, **score, **given), []
        for rows in (slice(cut + 1), slice(cut, None)):
            truth = whole.coefficients[rows]
            path = np.asarray(rom.integrate(truth[0], whole.times[rows]))
            path, truth = (x.mean(axis=0) if is_chaotic else x for x in (path, truth))
            errors.append(np.linalg.norm(path - truth) / np.linalg.norm(truth))
        yield " / ".join(map(cell, errors))


def standard():
    cases = {"Burgers, r = 7": ("burgers", 7), "cylinder at Re 500, r = 4": ("cylinder-re500", 4)}
    cases["the ocean's mean, r = 10"] = ("qge", 10)
    rows = list(map(list, zip(CLOSURES, *(measure(*x) for x in cases.values()), strict=True)))
    title = f"Relative errors of the coefficients, in the first {SEEN:.0%} of the data / beyond it"
    return [ReportTable(title, ["closure", *cases], rows)]


if __name__ == "__main__":
    main(__file__, {"standard": standard})
