"""Options and printing that several commands use."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ddvms_jax.errors import InputError

Model = Annotated[Path, typer.Argument(help="A file written by `ddvms fit` or `rom.save`.")]
Parameters = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[NAME=]VALUE",
        help="A parametric model's value, such as Re=120. Repeat it for several.",
    ),
]
Output = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]


def parse_parameters(words: list[str] | None) -> Any:
    """A dictionary if they have names, and otherwise a list."""
    if not words:
        return None
    names, values = [], []
    for word in words:
        name, _, text = word.rpartition("=")
        names.append(name.strip())
        try:
            values.append(float(text))
        except ValueError:
            values.append(math.nan)
        if not math.isfinite(values[-1]):
            raise InputError(f"--parameter is {word!r}. Give a number, or NAME=NUMBER.")
    if not any(names):
        return values
    if not all(names) or len(set(names)) < len(names):
        raise InputError("Give each --parameter a name of its own, or none of them a name.")
    return dict(zip(names, values, strict=True))


def print_rows(rows: Iterable[Sequence[str]]) -> None:
    """Plain aligned columns: nothing is wrapped, cut short, or read as markup."""
    lines = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
