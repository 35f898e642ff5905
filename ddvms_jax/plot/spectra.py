"""The POD spectrum, and the landscape of a search."""

from collections import defaultdict
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ddvms_jax.plot.style import NEUTRAL, axes, finish, line_style, literal
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.record import Status
from ddvms_jax.rom.table import COEFFICIENTS


def spectrum(basis: Basis, ax: Axes | None = None) -> Axes:
    """The singular values of the snapshots, with the kept modes and any noise floor marked."""
    ax, values = axes(ax), np.asarray(basis.singular_values)[: max(60, 3 * basis.r)]
    numbers = np.arange(1, len(values) + 1)
    ax.semilogy(numbers[: basis.r], values[: basis.r], "o", color=NEUTRAL[0], ms=4, label="kept")
    if len(values) > basis.r:
        ax.semilogy(
            numbers[basis.r :], values[basis.r :], ".", color=NEUTRAL[2], label="unresolved"
        )
    if basis.noise_floor:
        ax.axhline(basis.noise_floor, color=NEUTRAL[1], linestyle="--", label="noise floor")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, "mode", "singular value")


def landscape(rom: FittedModel, ax: Axes | None = None) -> Axes:
    """The score of each two-scale candidate on the first fold, against its tolerance.

    A pruned candidate is drawn as a triangle, at the least that its error can be. Fit with
    `Execution(prune=False)` for whole curves.
    """
    ax, record = axes(ax), rom.selection.candidates
    families = defaultdict(list)
    for row in np.flatnonzero(record.r1 == 0):
        if (choice := record.choices[record.large[row]]) is not None:
            name = ", ".join(
                filter(None, [choice.label, choice.estimator, f"by {choice.parameter}"])
            )
            families[name].append((choice.tolerance, record.error[row], record.status[row]))
    marks = {Status.PRUNED: ("^", "pruned: at least this"), Status.UNBOUNDED: ("x", "unbounded")}
    for (name, points), colour in zip(families.items(), cycle(NEUTRAL)):
        tolerance, error, status = np.array(sorted(points)).T
        finished = np.where(status == Status.FINISHED, error, np.nan)
        ax.loglog(tolerance, finished, ".-", color=colour, label=literal(name))
        for kind, (marker, _) in marks.items():
            ax.plot(tolerance[status == kind], error[status == kind], marker, color=colour, ms=4)
        lost = tolerance[status == Status.DIVERGED]
        ax.plot(
            lost, np.full(len(lost), 0.98), "|", color=colour, transform=ax.get_xaxis_transform()
        )
    for kind, (marker, label) in (marks | {Status.DIVERGED: ("|", "diverged")}).items():
        if np.any(record.status[record.r1 == 0] == kind):
            ax.plot([], [], marker, color=NEUTRAL[2], label=label)
    for label, level in _first_fold_errors(rom).items():
        if level is not None and np.isfinite(level):
            ax.axhline(level, **line_style(label, ax))
    return finish(ax, "tolerance (singular value at the cut-off)", "score")


def _first_fold_errors(rom: FittedModel) -> dict[str, float | None]:
    """Of the Galerkin model and of the chosen closure."""
    selection, chosen = rom.selection, f"{rom.selection.closure.upper()} chosen"
    if selection.description:
        return {}
    rows = [row for row in selection.table if (row.r, row.measure) == (rom.r, COEFFICIENTS)]
    levels = {"Galerkin": selection.galerkin_error, chosen: selection.error}
    if any(len(row.errors) > 1 for row in rows):
        levels = {
            chosen if row.fate == "chosen" else row.recipe: next(iter(row.errors.values()), None)
            for row in rows
            if row.fate == "chosen" or row.recipe == "Galerkin"
        }
    return {"Galerkin": levels.get(chosen)} if selection.closure == "none" else levels
