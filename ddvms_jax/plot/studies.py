"""A design study: its runs, and how well each was answered without it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from ddvms_jax.data.parameters import match_names
from ddvms_jax.plot.style import axes, finish, literal
from ddvms_jax.rom.answers import get_answers, get_study


def design(
    rom: Any, names: tuple[str, ...] = (), ax: Axes | None = None, *, output: str | None = None
) -> Axes:
    """The runs over one or two parameters, coloured by their error when they were left out.

    Default: the first two that vary. Runs that were never left out are hollow.
    """
    runs, tests, ax = get_study(rom).design, get_answers(rom, output)[0].tests, axes(ax)
    keys = match_names(names, runs.names, "names", runs.names)
    columns = [keys.index(x) for x in names] or np.flatnonzero(np.ptp(runs.points, axis=0))[
        :2
    ].tolist()
    errors, x = np.maximum(tests.errors, 1e-12), runs.points[:, columns[0]]
    if len(columns) == 1:
        ax.semilogy(x[tests.runs], errors, "o", color="#0072B2")
        ax.plot(
            x, np.zeros(len(x)), "|", color="0.3", markersize=12, transform=ax.get_xaxis_transform()
        )
        finish(ax, literal(runs.names[columns[0]]), "error when left out")
    else:
        y = runs.points[:, columns[1]]
        ax.scatter(x, y, 50, "none", edgecolors="0.4")
        dots = ax.scatter(
            x[tests.runs], y[tests.runs], 50, errors, norm=LogNorm(), edgecolors="0.2"
        )
        ax.figure.colorbar(dots, ax=ax, label="error when left out")
        finish(ax, *(literal(runs.names[k]) for k in columns[:2]))
    for k, set_scale in zip(columns, (ax.set_xscale, ax.set_yscale), strict=False):
        if runs.is_logarithmic[k]:
            set_scale("log")
    return ax


def left_out(rom: Any, output: str | None = None, ax: Axes | None = None) -> Axes:
    """For each run that was left out, the answer against the truth. Of many values, their mean."""
    tests, ax = get_answers(rom, output)[0].tests, axes(ax)
    ends = [np.nanmin([tests.truths, tests.guesses]), np.nanmax([tests.truths, tests.guesses])]
    ax.plot(ends, ends, color="0.6", linewidth=1)
    ax.plot(tests.truths, tests.guesses, "o", color="#0072B2")
    is_one = rom.is_steady and tests.worst.shape[1] == 1
    name = literal(("" if is_one else "mean ") + (output or "state"))
    return finish(ax, f"true {name}", f"predicted {name}")
