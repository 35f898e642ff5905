"""Blind forecasts: train on the first 70 %, predict the rest, beside Galerkin and opinf."""

import numpy as np
import opinf
import peers
import problems
from common import Table, error_of, main

import ddvms_jax as dv
from ddvms_jax.rom.record import format_error
from ddvms_jax.selection.chaos import memory
from ddvms_jax.selection.select import select_in_turn


def windows(training, test):
    """The whole test window, or for chaos 20 forecasts as long as the data's memory."""
    recall = memory(training.runs[0])
    if not recall.chaotic:
        return [test]
    starts = np.linspace(test.times[0], test.times[-1] - 2 * recall.time, 20)
    return [test.between(start, start + 2 * recall.time) for start in starts]


def compare(training, test, centred):
    galerkin, _, ours = select_in_turn(training)
    models = [(error_of, ours), (error_of, galerkin)]
    size = np.linalg.norm(training.coefficients, 2)
    for given in (False, True):
        rom = peers.make_rom(training, opinf.lstsq.L2Solver(1.0), given, constant=centred)
        candidates, span = size * np.logspace(-8, 1, 19), np.ptp(training.times)
        # The grid search alone: its further refinement multiplies the cost many times over.
        found = peers.select(rom, training, candidates, given, span, gridsearch_only=True)
        models.append((peers.error_of if found else lambda *_: np.inf, rom))
    parts = windows(training, test)
    errors = [
        np.sqrt(np.mean([measure(rom, part) ** 2 for part in parts])) for measure, rom in models
    ]
    bounded = error_of(ours, test) < 10 * ours.training.largest_norm
    return errors, len(parts) > 1, bounded


def suite(title, collection):
    rows, wins, diverged = [], 0, 0
    for name, (make, ranks) in collection.items():
        snapshots, system, options = make()
        split = snapshots.times[round(0.7 * (len(snapshots) - 1))]
        for r in ranks:
            whole = dv.reduce(
                snapshots, system, dv.pod(snapshots.between(stop=split), r, **options)
            )
            training, test = whole.between(stop=split), whole.between(split)
            errors, chaotic, bounded = compare(training, test, options.get("center", False))
            best = errors[0] <= min(errors)
            wins, diverged = wins + best, diverged + (not bounded)
            cells = [format_error(error) for error in errors]
            rows.append([name + " (chaotic)" * chaotic, str(r), *cells, "yes" if best else "no"])
    title = f"{title}: best in {wins} of {len(rows)} pairs, and {diverged} of our models diverged"
    headings = [
        "problem",
        "r",
        "ours",
        "Galerkin",
        "opinf",
        "opinf with our operators",
        "ours best",
    ]
    return [Table(title, headings, rows)]


if __name__ == "__main__":
    sections = {
        "development": lambda: suite(
            "Problems that the rule was developed on", problems.DEVELOPMENT
        ),
        "unseen": lambda: suite(
            "Problems that played no part in choosing the rule", problems.UNSEEN
        ),
    }
    main(__file__, "selection.md", sections)
