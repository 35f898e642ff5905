"""Columns that label the rows of a long table: with their run, or with their sensor."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from ddvms_jax.formats.align.clock import run_starts
from ddvms_jax.formats.contents import RUN_NAME, Contents

SENSOR_NAME = re.compile(
    r"_?(sensor|channel|ch|station|probe|tag|variable|var|signal|device|location|site|gauge|field"
    r"|measurement|metric|quantity|parameter|entity|thermocouple)s?"
    r"[ _-]*(id|n[or]\.?|num(ber)?|#|name|index|idx|label|code|\d+)?",
    re.I,
)


def find_labels(
    contents: Contents, table: np.ndarray, times: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Columns of text, levels of an index, and whole numbers that are named as labels."""
    labels = dict(contents.texts)
    for name, column in zip(contents.headings, table.real.T, strict=False):
        if name in contents.keys:
            labels[name] = column
        elif (RUN_NAME.fullmatch(name) or SENSOR_NAME.fullmatch(name)) and not name[-1].isdigit():
            known = column[np.isfinite(column)]
            if len(known) and np.array_equal(known, known.round()) and _in_turn(column, times):
                labels[name] = column
    return labels


def _in_turn(column: np.ndarray, times: np.ndarray | None) -> bool:
    """Labels come in blocks, or take turns. A reading that happens to be whole does neither.

    A switch takes turns too, but holds for a while, and shares no times with its other setting.
    """
    known = column[np.isfinite(column)]
    counts = np.unique(known, return_counts=True)[1]
    if (turns := np.count_nonzero(np.diff(known))) < len(counts) <= len(column) / 2:
        return True
    holds = turns < 0.8 * len(known) and (
        times is None or len(np.unique(times)) > 0.75 * len(times)
    )
    goes_back = times is not None and len(run_starts(times)) > 1
    return bool(counts.min() >= max(2, counts.max() / 2) and (goes_back or not holds))


def number_groups(columns: Sequence[np.ndarray]) -> Int[np.ndarray, " rows"]:
    """Rows that agree in all these columns get one number, in the order of their first rows."""
    import pandas as pd

    frame = pd.DataFrame(dict(enumerate(columns)))
    return frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()


def rows_by_group(groups: Int[np.ndarray, " rows"]) -> list[Int[np.ndarray, " _"]]:
    return np.split(np.argsort(groups, stable=True), np.cumsum(np.bincount(groups))[:-1])


def find_keys(labels: Mapping[str, np.ndarray], known: Sequence[np.ndarray]) -> list[str]:
    """The labels that tell rows apart which agree in the `known` columns, if any tell all apart."""
    groups = number_groups(known)
    keys: list[str] = []
    # A few rows that agree are a restart.
    if groups.max() + 1 > 0.75 * len(groups):
        return []
    for name in sorted(labels, key=lambda name: not SENSOR_NAME.fullmatch(name)):
        is_remark = number_groups([labels[name]]).max() + 1 > len(groups) / 2
        if not is_remark and (finer := number_groups([groups, labels[name]])).max() > groups.max():
            groups, keys = finer, [*keys, name]
    return keys if groups.max() + 1 > 0.9 * len(groups) else []


def format_label(key: str, label: object) -> str:
    """A number says little without the name of its column."""
    return f"{key} {label:.12g}" if isinstance(label, float) else str(label)
