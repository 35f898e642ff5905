"""Options and printing that several commands use."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

Model = Annotated[Path, typer.Argument(help="A file written by `ddvms fit` or `rom.save`.")]
Parameters = Annotated[
    list[float] | None, typer.Option(help="A parametric model's value. Repeat it for several.")
]
Output = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]


def print_rows(rows: Iterable[Sequence[str]]) -> None:
    """Plain aligned columns: nothing is wrapped, cut short, or read as markup."""
    lines = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
