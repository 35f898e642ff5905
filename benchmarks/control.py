"""Linearisation, estimation from sensors, and exported models: their accuracy and their speed."""

import subprocess
import tempfile
import warnings
from functools import cache
from pathlib import Path

import flows
import numpy as np
from common import cell, main, timed
from scipy.signal import lfilter

import ddvms_jax as dv
from ddvms_jax.report.results import ReportTable
from fom.ginzburg_landau import GinzburgLandau

TIMER = """
#include <stdio.h>
#include <time.h>
#include "plant.c"
int main(void) {
    static plant_t m;
    double y[plant_OUTPUTS], sum = 0;
    const clock_t start = clock();
    for (int n = 0; n < 200000; n++) {
        if (n % 100 == 0) plant_init(&m, 0, 0);
        if (plant_step(&m, 0, SPACING)) return 1;
        plant_outputs(&m, 0, y);
        sum += y[0];
    }
    printf("%g %g", (double)(clock() - start) / CLOCKS_PER_SEC / 0.2, sum);
    return 0;
}
"""


def halves(snapshots):
    middle = snapshots.times[len(snapshots.times) // 2]
    return snapshots.between(stop=middle), snapshots.between(start=middle + 1e-9)


@cache
def cylinder():
    """The leading 8 modes of the bundled wake, as a field of 400 unknowns."""
    problem = dv.Example("cylinder-re100", 8).training
    a = problem.coefficients - problem.coefficients.mean(axis=0)
    shapes = np.linalg.qr(np.random.default_rng(0).standard_normal((400, a.shape[1])))[0]
    training, test = halves(dv.Snapshots(a @ shapes.T, problem.times))
    rom = dv.fit(training, r=6)
    return rom, training, test, rom.place_sensors(4)


@cache
def lorenz():
    training, test = halves(flows.weather(sites=10)[0])
    return dv.fit(training, r=10, model="auto"), training, test, np.arange(0, 10, 2)


def forced(flow, seed, count=1200):
    white = np.random.default_rng(seed).standard_normal(count)
    v = 0.01 * lfilter([1], [1, -1.6, 0.68], white) * np.linspace(0, 1, count)
    states = flow.solve(1e-3 * np.exp(-(flow.x**2) / 8), v, 0.25)
    return dv.Snapshots(states, 0.25 * np.arange(count), inputs=v)


@cache
def ginzburg_landau():
    training, test = (forced(GinzburgLandau(), seed) for seed in (0, 1))
    rom = dv.fit(training, r=10, model="auto")
    return rom, training, test, rom.place_sensors(1)


CASES = {
    "cylinder wake, r = 6, 4 sensors": cylinder,
    "two-scale Lorenz, r = 10, every other slow variable": lorenz,
    "driven Ginzburg-Landau, r = 10, 1 complex sensor": ginzburg_landau,
}


def as_real(values):
    return np.hstack([values.real, values.imag]) if np.iscomplexobj(values) else values


def static_estimate(training, where, readings, noise):
    """The best linear estimate from the readings at one time."""
    mean = training.mean(axis=0)
    states, seen = as_real(training - mean), as_real((training - mean)[:, where])
    gram = seen.T @ seen + len(seen) * noise**2 * np.eye(seen.shape[1])
    weights = np.linalg.solve(gram, seen.T @ states)
    return as_real(mean[None]) + as_real(readings - mean[where]) @ weights


def one_at_a_time(rom, estimate, readings, test):
    for row in range(len(estimate.times), len(readings)):
        inputs = None if test.inputs is None else test.inputs[row]
        estimate = rom.assimilate(readings[row], test.times[row], inputs=inputs, after=estimate)
    return estimate.coefficients


def sensors():
    rows = []
    for name, case in CASES.items():
        rom, training, test, where = case()
        truth, random = test.states[:], np.random.default_rng(0)
        noise = 0.1 * np.sqrt(as_real(truth).var(axis=0).mean())
        white = random.standard_normal((2, len(truth), len(where)))
        readings = truth[:, where] + noise * (
            white[0] + 1j * white[1] if np.iscomplexobj(truth) else white[0]
        )
        static = static_estimate(training.states[:], where, readings, noise)
        options, errors = {"sensors": where, "noise": noise}, []

        def run(count=None, smooth=False):
            inputs = None if test.inputs is None else test.inputs[:count]
            return rom.assimilate(
                readings[:count], test.times[:count], inputs=inputs, smooth=smooth, **options
            )

        for smooth in (True, False):
            found = run(smooth=smooth)
            errors.insert(0, np.linalg.norm(found.states - truth))
        start = run(10)
        whole, single = (
            timed(f, 3)[1] for f in (run, lambda: one_at_a_time(rom, start, readings, test))
        )
        ratios = np.array(errors) / np.linalg.norm(static - as_real(truth))
        spread, speeds = (
            np.linalg.norm(found.spread) / errors[0],
            1e3 * np.array([whole, single]) / len(truth),
        )
        rows.append([name + ", memory" * bool(rom.memory), *map(cell, [*ratios, spread, *speeds])])
    headings = [
        "case",
        "filter",
        "smoother",
        "spread over error",
        "ms a reading, in one call",
        "ms, a call each",
    ]
    title = "The error of the whole state over that of the best static estimate, with 10 % noise"
    return [ReportTable(title, headings, rows)]


def stability():
    flow, rom = GinzburgLandau(), ginzburg_landau()[0]
    found = rom.linearise(near=np.zeros(len(flow.x))).eigenvalues[0]
    pairs = (("the model", found), ("exact", flow.leading_eigenvalue))
    rows = [[name, f"{x.real:.4f}", f"{abs(x.imag):.4f}"] for name, x in pairs]
    title = "The leading mode of Ginzburg-Landau at rest, from one driven run, at r = 10"
    return [ReportTable(title, ["", "growth rate", "angular frequency"], rows)]


def export():
    rows = []
    for name, case in CASES.items():
        rom, training, _, where = case()
        with tempfile.TemporaryDirectory() as folder:
            dv.export(rom, source := Path(folder, "plant.c"), sensors=where, initial=training)
            spacing = f"-DSPACING={rom.training.spacing!r}"
            command = ["cc", "-O2", spacing, "-I.", "-xc", "-", "-lm"]
            subprocess.run(command, input=TIMER, text=True, cwd=folder, check=True)
            printed = subprocess.check_output(["./a.out"], cwd=folder, text=True)
            size = source.stat().st_size / 1e3
        rows.append(
            [name + ", memory" * bool(rom.memory), cell(float(printed.split()[0])), cell(size)]
        )
    title = "The same models in C, compiled with -O2: from one snapshot to the next, with outputs"
    return [ReportTable(title, ["case", "microseconds", "kB of source"], rows)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", dv.ExtrapolationWarning)
    main(__file__, {section.__name__: section for section in (stability, sensors, export)})
