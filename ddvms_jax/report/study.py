"""The parts of a report that show a design study, and the whole page of a steady one."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ddvms_jax import plot
from ddvms_jax.data.variables import Variable
from ddvms_jax.errors import InputError
from ddvms_jax.plot.style import finish, literal
from ddvms_jax.report import page
from ddvms_jax.report.page import Picture, panels
from ddvms_jax.report.results import ReportTable
from ddvms_jax.rom.steady import SteadyModel
from ddvms_jax.storage import files

_MOST_OUTPUTS, _MOST_VARIABLES = 6, 3
_RULE = (
    "Each recipe answered for runs that it had not seen. Errors are relative to the variation "
    "between runs. The first recipe stays, unless a later one is better by over a standard error."
)


def write_report(rom: SteadyModel, path: files.PathLike) -> None:
    files.check_writable(path)
    rom.basis.sources.check_spared(path)
    headings, *rows = rom.table.cells()
    tables = [ReportTable("What was chosen", ["", ""], rom.rows())]
    tables.append(ReportTable("Every recipe that was tried, and its errors", headings, rows, _RULE))
    banner = page.banner(rom.verdict, rom.headline())
    text = page.render("A reduced model of a steady study", [], tables, draw_study(rom), banner)
    with files.atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def draw_study(rom: Any) -> Iterator[Picture]:
    if rom.study is None or rom.is_edited:
        return
    figure, ax = panels()
    plot.design(rom, ax=ax)
    yield Picture(figure, "The runs, and the error of each when the answer did without it.")
    names = rom.study.output_names[:_MOST_OUTPUTS]
    for some in (names[first : first + 3] for first in range(0, len(names), 3)):
        figure, row = panels(len(some), 3.0, squeeze=False)
        for name, ax in zip(some, row[0], strict=True):
            plot.left_out(rom, name, ax)
        yield Picture(figure, "The outputs of runs that were left out, against their true values.")
    answer, design = rom.study.state, rom.study.design
    run = int(answer.tests.runs[answer.tests.errors.argmax()])
    where = ", ".join(
        f"{k} = {x:.4g}" for k, x in zip(design.names, design.points[run], strict=True)
    )
    when = "" if rom.is_steady else f", at t = {answer.tests.time:g}"
    both = np.real(answer.form.as_fields(answer.tests.worst)).reshape(2, -1)
    parts = [x for x in rom.layout.parts if x.size > 1][:_MOST_VARIABLES]
    for part in parts or [Variable("", (both.shape[1],), 0, 1, "")]:
        figure = _draw_pair(
            both[:, part.unknowns].reshape(2, *part.shape), part.name, rom.layout.mesh
        )
        yield Picture(
            figure, f"The worst left-out run beside its truth: run {run} ({where}){when}."
        )


def _draw_pair(both: np.ndarray, name: str, mesh: Any) -> Any:
    labels = ("truth", "answer without this run")
    figure, row = panels(2)
    try:
        limits = np.nanmin(both), np.nanmax(both)
        for values, ax, label in zip(both, row, labels, strict=True):
            plot.field(values, mesh, ax, name=name, limits=limits).set_title(label)
        if not row[0].lines:
            return figure
        x = row[0].lines[0].get_xdata()
    except InputError:  # a field in three dimensions is drawn in the order of its unknowns
        x = ()
    figure, ax = panels()
    for values, label, style in zip(both.reshape(2, -1), labels, ("-", "--"), strict=True):
        ax.plot(x if len(x) == len(values) else np.arange(len(values)), values, style, label=label)
    finish(ax, "x" if len(x) == both[0].size else "unknown", literal(name))
    return figure
