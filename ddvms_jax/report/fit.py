"""A report on a model of the user's own data, as a page and as a notebook's display."""

import warnings
from collections.abc import Iterator
from html import escape

import numpy as np
from matplotlib.figure import Figure

from ddvms_jax import plot
from ddvms_jax.analysis.linearisation import Linearisation
from ddvms_jax.coordinates.moving.coordinates import Moving
from ddvms_jax.errors import ExtrapolationWarning, InputError
from ddvms_jax.report import page
from ddvms_jax.report.page import Picture, panels
from ddvms_jax.report.results import ReportTable
from ddvms_jax.report.study import draw_study
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.trust import Trust, percent, rms
from ddvms_jax.storage import files

_MOST_VARIABLES = 3
_PARTS = (
    "Each error is relative to the size of the truth, without its noise, or to its variation if it "
    "is mostly offset. The part from the modes "
    "would remain even with the right coefficients. The part from the dynamics is due to wrong "
    "coefficients. The squares of the parts add up to that of the error."
)
_RULE = (
    "A recipe is one way to fit a model. Each was fitted without a part of the data, and then "
    "forecast that part: the last columns give those errors. 'Ratio' is their mean over the best "
    "recipe's. The simplest bounded recipe whose ratio is no more than 'within' was chosen. Only "
    "rows with the same 'error of' are compared."
)


def write_report(rom: FittedModel, path: files.PathLike) -> None:
    files.check_writable(path)
    rom.basis.sources.check_spared(path)
    tables = [*_trust_tables(rom), ReportTable("What was chosen", ["", ""], _chosen(rom))]
    stability, modes = _stability(rom)
    tables += stability
    if rom.selection.table:
        headings, *rows = rom.selection.table.cells()
        tables.append(
            ReportTable("Every recipe that was tried, and its errors", headings, rows, _RULE)
        )
    pictures = [
        *_trust_pictures(rom),
        *_climate_pictures(rom),
        *draw_study(rom),
        *modes,
        *_basis_pictures(rom),
    ]
    text = page.render(
        f"A reduced model with r = {rom.r}",
        [],
        tables,
        pictures,
        page.banner(rom.trust.verdict, rom.headline()),
    )
    with files.atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def summary(rom: FittedModel) -> str:
    """The verdict, the lines of `print`, and the first back-test."""
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    rows = "".join(f"<tr>{cell('th', k)}{cell('td', escape(text))}</tr>" for k, text in rom.rows())
    picture = ""
    if rom.trust:
        figure, ax = panels(height=2.2)
        plot.back_test(rom, 0, ax)
        picture = page.image(figure, "The first back-test.", dpi=80)
    return (
        f"<div>{page.banner(rom.trust.verdict, rom.headline())}<table>{rows}</table>{picture}</div>"
    )


def _chosen(rom: FittedModel) -> list[tuple[str, str]]:
    return rom.rows()[len(rom.trust.rows()) :]


def _trust_tables(rom: FittedModel) -> Iterator[ReportTable]:
    if not isinstance(trust := rom.trust, Trust):
        return
    times = trust.span()
    yield ReportTable("How far to trust it", ["", ""], trust.rows())
    parts = {name: trust.parts(times, name) for name in (*trust.curves.names, *trust.output_names)}
    causes, rows = max(parts.values(), key=len), []
    for name, shares in parts.items():
        each = (shares.get(cause, np.zeros(1)) for cause in causes)
        errors = [trust.error(times, name), *each, trust.naive(times, name)]
        rows.append([name, *(percent(rms(error)) for error in errors)])
    headings = ["variable", "error", *(f"from {cause}" for cause in causes), "naive"]
    yield ReportTable(
        f"Expected error of each quantity, up to t = {times[-1]:g}",
        headings,
        rows,
        _PARTS,
    )


def _trust_pictures(rom: FittedModel) -> Iterator[Picture]:
    if not isinstance(trust := rom.trust, Trust):
        return
    count = len(trust.showcase.labels)
    figure = Figure(figsize=(9.5, 0.5 + 1.9 * count), layout="constrained")
    for index, ax in enumerate(figure.subplots(count, sharex=True, squeeze=False)[:, 0]):
        plot.back_test(rom, index, ax).label_outer()
        if index:
            ax.get_legend().remove()
    yield Picture(
        figure,
        "A back-test. The chosen recipe was fitted without the data after the vertical line, and "
        "made to forecast it. That data helped to choose the recipe and the band's width.",
    )
    figure, ax = panels()
    plot.trust(rom, ax)
    yield Picture(
        figure, "The error to expect of the full state, against the time since the data ends."
    )
    if len(trust.trade_off) > 1:
        figure, ax = panels(height=2.6)
        ranks, errors = zip(*trust.trade_off, strict=True)
        ax.semilogy(ranks, errors, "o-", color="0.4")
        ax.plot(rom.r, errors[ranks.index(rom.r)], "o", color="#0072B2", markersize=11)
        ax.set(xlabel="r", ylabel="back-tested error", xticks=ranks)
        yield Picture(
            figure, "The choice of r: the fewest modes within one standard error of the best."
        )


def _climate_pictures(rom: FittedModel) -> Iterator[Picture]:
    if not isinstance(rom.trust, Trust) or (long_run := rom.trust.long_run) is None:
        return
    figure = Figure(figsize=(9.5, 0.3 + 2.1 * len(long_run.labels)), layout="constrained")
    for index, (left, right) in enumerate(figure.subplots(len(long_run.labels), 2, squeeze=False)):
        plot.distribution(rom, index, left)
        plot.power(rom, index, right)
    for ax in figure.axes[:1] + figure.axes[2:]:
        ax.legend().remove()
    yield Picture(figure, f"The distribution and the spectrum of long runs. They have {long_run}.")


def _stability(rom: FittedModel) -> tuple[list[ReportTable], list[Picture]]:
    """Nothing, if no equilibrium is found."""
    with warnings.catch_warnings(record=True, action="always") as doubts:
        try:
            local = Linearisation.of(rom, None, None, None)
        except InputError:
            return [], []
    (headings, *rows), (figure, ax) = local.cells(), panels()
    plot.eigenvalues(local, ax)
    said = [str(x.message) for x in doubts if issubclass(x.category, ExtrapolationWarning)]
    caption = ["The eigenvalues at the equilibrium nearest to the mean of the data.", *said]
    pictures = [Picture(figure, " ".join(caption))]
    if rom.needs.inputs:
        figure, ax = panels()
        plot.response(local, ax=ax)
        pictures.append(Picture(figure, "The response of the state to small inputs there."))
    where = "an equilibrium outside the data" if said else "the equilibrium"
    tables = [ReportTable(f"The least stable modes at {where}", headings, rows)] if rows else []
    return tables, pictures


def _basis_pictures(rom: FittedModel) -> Iterator[Picture]:
    basis, positions = rom.basis, 0
    if isinstance(rom.coordinates, Moving):
        figure, ax = panels()
        plot.paths(rom, ax)
        yield Picture(figure, "The training data, and the path of each frame that moves.")
        positions = len(rom.coordinates.scales)
    elif len(basis.singular_values):
        figure, ax = panels()
        plot.spectrum(basis, ax)
        floor = "" if basis.noise_floor else " They show no floor of noise."
        yield Picture(figure, f"The singular values of the snapshots.{floor}")
    fields = [variable.name for variable in basis.variables.members if variable.size > 1]
    for name in fields[:_MOST_VARIABLES] or [None]:  # type: ignore[list-item]
        numbers, of = tuple(range(1, min(rom.r, 4) + 1)), f" of {name}" if name else ""
        figure, ax = panels()
        try:
            if not plot.modes(basis, numbers, ax, variable=name).lines:
                shape = np.clip(ax.get_data_ratio(), 0.3, 1)
                figure = Figure(
                    figsize=(9.5, (len(numbers) + 1) // 2 * (0.6 + 3.6 * shape)),
                    layout="constrained",
                )
                for number in numbers:
                    ax = figure.add_subplot((len(numbers) + 1) // 2, 2, number)
                    plot.modes(basis, (number,), ax, variable=name)
        except InputError:  # a field in three dimensions, which is for ParaView
            continue
        first = (
            f" The first {positions} show(s) what a change of position does." if positions else ""
        )
        yield Picture(figure, f"The leading modes{of}.{first}")
