"""Measured errors, and tables of them beside the published ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

from ddvms_jax.rom.record import format_error

LABELS = {"galerkin": "Galerkin", "2s": "2S", "3s": "3S", "refined": "refined"}


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """`error` is None if the model diverged. For chaos it is a median, and `range` its spread."""

    error: float | None
    range: tuple[float | None, float | None] | None = None
    gyres: int | None = None

    def text(self) -> str:
        if self.range is None or self.error is None:
            return format_error(self.error)
        low, high = ("diverged" if end is None else f"{end:.3g}" for end in self.range)
        return f"{self.error:.3g} ({low} to {high})"


@dataclass(frozen=True, kw_only=True)
class Result(Measurement):
    """One model's row in results.json.

    `fixed` is the scale whose `tolerance` was held, in the fixed-tolerance tables. `forms` holds
    the measurement of each closure form, where several were searched apart.
    """

    case: str
    regime: str
    protocol: str
    r: int
    model: str
    selected_on: str | None
    published: float | None
    closure: str
    form: str | None
    r1: int | None
    acceptable: bool
    exhaustive: bool
    fixed: str | None = None
    tolerance: float | None = None
    forms: dict[str, Measurement] = field(default_factory=dict)
    version: int = 1

    def measurement(self) -> Measurement:
        return Measurement(error=self.error, range=self.range, gyres=self.gyres)


@dataclass(frozen=True)
class ReportTable:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def markdown(self) -> str:
        lines = [self.headings, ["---"] * len(self.headings), *self.rows]
        cells = ([cell.replace("|", r"\|") for cell in line] for line in lines)
        return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def error_tables(results: Sequence[Result]) -> list[ReportTable]:
    """One table for each study, and one more if closure forms were compared."""
    tables = []
    for _, group in groupby(results, lambda result: (result.fixed, result.tolerance)):
        study = list(group)
        tables.append(_errors(study))
        if any(result.forms for result in study):
            tables.append(_forms(study))
    return tables


def choices_table(results: Sequence[Result]) -> ReportTable:
    rows = []
    for result in results:
        if result.model != "galerkin" and result.fixed is None:
            search = "exhaustive" if result.exhaustive else "budgeted"
            warning = "" if result.acceptable else " (does not stay bounded)"
            rows.append([str(result.r), LABELS[result.model], result.closure + warning, search])
    return ReportTable("What was chosen", ["r", "model", "closure", "search"], rows)


def _errors(study: list[Result]) -> ReportTable:
    first, models = study[0], list(dict.fromkeys(result.model for result in study))
    title = f"{first.case}, {first.regime}, {first.protocol} protocol"
    if first.fixed is not None:
        title += f", tolerance of the {first.fixed} scales fixed at {first.tolerance:g}"
    headings = ["r"]
    for model in models:
        headings += [LABELS[model]] if model == "refined" else [LABELS[model], "paper"]
    rows = []
    for r, results in groupby(study, lambda result: result.r):
        row = [str(r)]
        for result in results:
            published = "-" if result.published is None else f"{result.published:.3e}"
            row += [result.text()] if result.model == "refined" else [result.text(), published]
        rows.append(row)
    return ReportTable(title, headings, rows)


def _forms(study: list[Result]) -> ReportTable:
    compared = [result for result in study if result.forms]
    rows = [
        [str(result.r), LABELS[result.model], *(form.text() for form in result.forms.values())]
        for result in compared
    ]
    return ReportTable(
        "Each closure form, searched apart", ["r", "model", *compared[0].forms], rows
    )
