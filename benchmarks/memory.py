"""Forecasts from a few sensors, beside ARX, polynomial NARX and an echo state network.

Each method is fitted to the first 70 % of a run, or of several runs. It is then shown 50 samples of
the rest, and forecasts the next 200. The rivals are tuned on the last quarter of what they see.

The section `public` needs --data DIR, a folder of .npz files. Each holds `times`, `values` and
perhaps `inputs`. With several runs, those names end alike for each, as in `times0` and `values0`.
"""

import argparse
import sys
import warnings
from pathlib import Path

import delay_models
import numpy as np
import rigs
from common import ReportTable, cell, first_and_warm, main, peak_gigabytes, timed
from scipy.signal import lfilter

import ddvms_jax as dv

HISTORY, AHEAD, STARTS = 50, 200, 20


def split(runs, share):
    if len(runs) > 1:
        cut = int(np.clip(round(share * len(runs)), 1, len(runs) - 1))
        return runs[:cut], runs[cut:]
    (run,), cut = runs, int(share * len(runs[0]))
    return [run.between(stop=run.times[cut - 1])], [run.between(run.times[cut - HISTORY])]


def windows(runs, ahead=AHEAD):
    """Pairs of a history and what follows it."""
    ahead, pairs = min(ahead, min(map(len, runs)) - HISTORY), []
    for run in runs:
        starts = np.linspace(HISTORY, len(run) - ahead, max(STARTS // len(runs), 1)).astype(int)
        for k in np.unique(starts):
            spans = (k - HISTORY, k - 1), (k, k + ahead - 1)
            pairs.append([run.between(*run.times[list(span)]) for span in spans])
    return pairs


class Units:
    """Named variables count by their own spread, and others by that of all."""

    def __init__(self, runs):
        values, inputs = (np.vstack(x) for x in zip(*map(self.raw, runs), strict=True))
        self.centres = values.mean(axis=0), inputs.mean(axis=0)
        spread = values.std(axis=0) if runs[0].variables else np.sqrt(values.var(axis=0).mean())
        self.scales = [np.where(x > 0, x, 1) for x in (spread, inputs.std(axis=0))]

    @staticmethod
    def raw(run):
        return run.states, np.empty((len(run), 0)) if run.inputs is None else run.inputs

    def __call__(self, run):
        return [
            (x - c) / s for x, c, s in zip(self.raw(run), self.centres, self.scales, strict=True)
        ]


def error(forecasts, truth):
    """1 is as bad as the training mean."""
    return float(
        np.nan_to_num(np.linalg.norm(forecasts - truth) / np.linalg.norm(truth), nan=np.inf)
    )


def rival_errors(fit, units, runs, pairs):
    past, future = ([units(run) for run in side] for side in zip(*pairs, strict=True))
    inputs = np.array([np.vstack([a[1], b[1]]) for a, b in zip(past, future, strict=True)])
    signals, truth = (np.array([run[0] for run in side]) for side in (past, future))
    return [error(model(signals, inputs), truth) for model in fit([units(run) for run in runs])]


def rival(fits, units, runs, pairs, ahead=AHEAD):
    early, late = split(runs, 0.75)
    tried = [
        (score, index, ridge)
        for index, fit in enumerate(fits)
        for ridge, score in enumerate(rival_errors(fit, units, early, windows(late, ahead)))
    ]
    if not tried:
        return np.inf
    _, index, ridge = min(tried)
    return rival_errors(fits[index], units, runs, pairs)[ridge]


def contest(runs):
    training, tests = split(runs, 0.7)
    units, pairs = Units(training), windows(tests)
    row = {name: rival(fits, units, training, pairs) for name, fits in delay_models.KINDS.items()}
    rom, seconds = timed(lambda: dv.fit(training, progress=False))
    truth = np.array([units(future)[0] for _, future in pairs])
    try:
        bands = [rom.band(b.times, after=a, inputs=b.inputs, with_noise=True) for a, b in pairs]
        low, high = (np.array(bands).swapaxes(0, 1) - units.centres[0]) / units.scales[0]
    except dv.DivergenceError:
        low = high = np.nan * truth
    ours, varies = error((low + high) / 2, truth), np.ptp(truth, axis=(0, 1)) > 0
    return row | {
        "ours": ours,
        "over the best": ours / min(1, *row.values()),
        "band holds": np.mean(((low <= truth) & (truth <= high))[..., varies]),
        "half width / error": np.linalg.norm(high - low) / np.linalg.norm(high + low - 2 * truth),
        "seconds": seconds,
        "chosen": name_winner(rom.selection.description),
    }


def name_winner(description):
    if " + " in description:
        return "an average"
    return description.removeprefix("memory: ").split(", ridge")[0] or "no memory"


def table(problems):
    warnings.simplefilter("ignore")
    rows = {name: contest(runs) for name, runs in problems}
    ratios = np.array([row["over the best"] for row in rows.values()])
    title = (
        f"Ours over the best rival has a geometric mean of "
        f"{np.exp(np.log(np.clip(ratios, 0.01, 100)).mean()):.2f}. The worst: "
        f"{cell(ratios.max())}"
    )
    cells = [[name, *map(cell, row.values())] for name, row in rows.items()]
    return [ReportTable(title, ["problem", *next(iter(rows.values()))], cells)]


def peer():
    """PySINDy's time includes its tuning, over 2 to 16 lags, three degrees and three thresholds."""
    warnings.simplefilter("ignore")
    rows = []
    for name, make in rigs.UNSEEN.items():
        training, tests = split(make(), 0.7)
        units, pairs = Units(training), windows(tests)
        theirs = timed(lambda: rival(delay_models.SINDY, units, training, pairs))
        rom, seconds = timed(lambda: dv.fit(training, progress=False))
        found = np.array([rom.forecast(b.times, after=a, inputs=b.inputs) for a, b in pairs])
        truth = np.array([units(future)[0] for _, future in pairs])
        ours = error((found - units.centres[0]) / units.scales[0], truth)
        rows.append([name, *map(cell, [*theirs, ours, seconds])])
    headings = ["problem", "PySINDy's error", "its seconds", "our error", "our seconds"]
    return [ReportTable("Beside PySINDy, in delay coordinates", headings, rows)]


def downloaded(folder):
    files = sorted(folder.glob("*.npz")) if folder else []
    if not files:
        sys.exit("The section `public` needs --data DIR, a folder with .npz files. See --help.")
    for file in files:
        arrays = np.load(file)
        ends = [name.removeprefix("times") for name in arrays if name.startswith("times")]
        if not ends or np.iscomplexobj(arrays[f"values{ends[0]}"]):
            print(f"{file.name} holds no real values in time, and is left out.", file=sys.stderr)
            continue
        parts = (
            (arrays[f"values{x}"], arrays[f"times{x}"], arrays.get(f"inputs{x}")) for x in ends
        )
        yield file.stem, [dv.Snapshots(values, times, inputs=v) for values, times, v in parts]


def resonance(count):
    """One sensor on a driven resonance, with a nonlinear response and 1 % of noise."""
    force = np.random.default_rng(0).standard_normal(count)
    response = lfilter([0, 0.1, 0.05], [1, -1.8, 0.92], force)
    return rigs.measured(np.tanh(response), np.arange(float(count)), 0.01, force)


def scaling():
    rows = []
    for count in (10_000, 100_000, 1_000_000):
        run = resonance(count + 150)
        recent, later = run.between(count - 150, count + 49), run.between(count + 50)
        rom, seconds = timed(lambda: dv.fit(run.between(stop=count - 1), progress=False))
        step = first_and_warm(lambda: rom.forecast(later.times, after=recent, inputs=later.inputs))
        rows.append(
            [f"{count:,}", f"{seconds:.0f}", f"{peak_gigabytes():.2f}", f"{1e3 * step[2]:.1f}"]
        )
    headings = ["samples", "seconds to fit", "the process's peak, GB", "ms to forecast 100 steps"]
    return [ReportTable("One sensor and one input. The first fit also compiles", headings, rows)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--data", type=Path)
    given, sys.argv[1:] = parser.parse_known_args()
    sections = {
        "development": lambda: table((name, make()) for name, make in rigs.DEVELOPMENT.items()),
        "unseen": lambda: table((name, make()) for name, make in rigs.UNSEEN.items()),
        "peer": peer,
        "scaling": scaling,
    }
    if given.data or "public" in sys.argv:
        sections["public"] = lambda: table(downloaded(given.data))
    main(__file__, sections)
