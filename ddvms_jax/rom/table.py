"""The validator's table: a row for each recipe that was tried, and its error on each fold."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any, final

import numpy as np

from ddvms_jax.data.storable import Storable

#: What the errors of a row are of. Only rows with the same measure are compared.
COEFFICIENTS, STATE, FORECASTS = "coefficients", "state", "many forecasts"
COORDINATES = "state, over its variation"
LEFT_OUT = "whole runs, over their variation"
ENSEMBLES = "ensembles (energy score)"


@final
@dataclass(frozen=True)
class Row(Storable, tag="Row"):
    """`errors` are by fold, as far as the recipe got. `error` is their geometric mean, in which
    only the worse of the first fold and the replay counts.

    `ratio` is that over the best row's, and `within` is the ratio that one standard error allows.
    `fate` is one of:
        "chosen": the simplest of those whose `ratio` is no more than their `within`.
        "best at its r": likewise, but another r was chosen.
        "best with no memory": likewise, but a model with memory was chosen.
        "best with no noise": likewise, but with noise another recipe did better.
        "no simpler", "worse": the others with such a ratio, and those with a higher one.
        "misses growth": it holds back an instability of the data, which another recipe follows.
        "dropped": it blew up, or fell far behind, before the last fold.
        "unbounded": fitted to all the data, it does not stay bounded.
        "wrong climate": its long runs lack the data's statistics, and another's come nearer.
        "spared": not tried, since a cheaper recipe left a negligible error.
    """

    r: int
    recipe: str
    fate: str
    errors: dict[str, float] = field(default_factory=dict)
    error: float = np.nan
    ratio: float = np.nan
    within: float = np.nan
    measure: str = COEFFICIENTS

    def outdone(self, fate: str) -> "Row":
        """The row with this fate, if it was chosen and a later search chose another."""
        return replace(self, fate=fate) if self.fate == "chosen" else self


@final
@dataclass(frozen=True, repr=False)
class Table(Storable, Sequence[Row], tag="Table"):
    """A sequence of rows. Print it, or pass it to `pandas.DataFrame`."""

    rows: tuple[Row, ...] = ()

    def __getitem__(self, index: Any) -> Any:
        return self.rows[index]

    def __len__(self) -> int:
        return len(self.rows)

    def cells(self) -> list[list[str]]:
        """The headings, and then each row, as text."""
        folds = list(dict.fromkeys(name for row in self.rows for name in row.errors))
        lines = [["r", "recipe", "fate", "error of", "mean", "ratio", "within", *folds]]
        for row in self.rows:
            ratios = (_text(ratio, "#.3g") for ratio in (row.ratio, row.within))
            errors = (_text(row.errors.get(name, np.nan), ".1e") for name in folds)
            words = (str(row.r), row.recipe, row.fate, row.measure, _text(row.error, ".2e"))
            lines.append([*words, *ratios, *errors])
        return lines

    def __repr__(self) -> str:
        if not self.rows:
            return "The model is from a file of an older release, which kept no table."
        lines = self.cells()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        lines = (
            "".join(cell("td" if index else "th", escape(text)) for text in line)
            for index, line in enumerate(self.cells())
        )
        return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>"


def _text(value: float, style: str) -> str:
    return "" if np.isnan(value) else "blew up" if np.isinf(value) else format(value, style)
