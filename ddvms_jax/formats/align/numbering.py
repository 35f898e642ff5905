"""The order that the numbers in some names give."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddvms_jax.data.dates import Epoch

#: The ways to find numbers in a name. A sign counts only where it cannot be a separator, unless
#: some names lack it. A dot may be a decimal point or not, and so may an underscore.
_DECIMAL = r"\d+(?:\.\d+)?(?:[eE][+-]?\d+)?"
_READINGS = [
    re.compile(f"({pattern})")
    for pattern in (rf"(?:(?<![A-Za-z\d])-)?{_DECIMAL}", r"\d+", rf"-?{_DECIMAL}", r"\d+(?:_\d+)?")
]
_DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)"
    r"(?:[-_T.]?(\d\d)(?:[-_:h]?(\d\d)(?:[-_:m]?(\d\d))?)?)?(?!\d)"
)


@dataclass(frozen=True, eq=False)
class Numbering:
    """`order` sorts the names. `values` are then the one number that varies, if only one does.

    It is `doubtful` if another reading gives another order, and is no less even. With an `epoch`,
    the names hold dates.
    """

    order: list[int]
    values: np.ndarray | None
    doubtful: bool = False
    epoch: Epoch | None = None

    @property
    def unevenness(self) -> float:
        if self.values is None:
            return np.inf
        gaps = np.diff(self.values)
        return round(float(gaps.max() / gaps.min()), 2) if len(gaps) else 1.0

    def steps(self) -> np.ndarray | None:
        """Where each lies on an even grid, if they do lie on one, and leave gaps in it."""
        if self.values is None or not 1.5 < self.unevenness < np.inf:
            return None
        gaps = np.diff(self.values)
        counts = gaps / np.median(gaps)
        whole = np.abs(counts - counts.round()).max() < 0.1 and counts.round().min() >= 1
        return np.concatenate([[0], np.cumsum(counts.round())]) if whole else None


def skeleton(name: str) -> str:
    return _READINGS[0].sub("*", name)


def find_numbering(names: Sequence[str]) -> Numbering | None:
    """None unless the names differ only in their numbers."""
    if dated := _read_as_dates(names):
        return dated
    found = [order for reading in _READINGS if (order := _read(names, reading)) is not None]
    if not found:
        return None
    best = min(found, key=lambda candidate: candidate.unevenness)
    rivals = [
        candidate
        for candidate in found
        if candidate.order != best.order and candidate.unevenness <= best.unevenness
    ]
    # A hyphen before every number is a separator far more often than it is a sign.
    rivals = [candidate for candidate in rivals if candidate.order != best.order[::-1]]
    return Numbering(best.order, best.values, bool(rivals))


def in_order(names: Sequence[str]) -> list[str]:
    """That of their numbers, or else as they come."""
    found = find_numbering(names)
    return list(names) if found is None else [names[index] for index in found.order]


def _read_as_dates(names: Sequence[str]) -> Numbering | None:
    """20240301 follows 20240229."""
    matches = [found[-1] for name in names if (found := list(_DATE.finditer(name)))]
    if len(matches) < len(names) or len({x.string.replace(x[0], "") for x in matches}) > 1:
        return None
    try:
        dates = np.array(["{}-{}-{}T{}:{}:{}".format(*x.groups("00")) for x in matches], "M8[s]")
    except ValueError:
        return None
    if len(np.unique(dates)) < len(dates):
        return None
    order = np.argsort(dates)
    epoch = Epoch.starting(dates[order])
    return Numbering(order.tolist(), epoch.times(dates[order]), epoch=epoch)


def _read(names: Sequence[str], reading: re.Pattern[str]) -> Numbering | None:
    parts = [reading.split(name) for name in names]
    if len({tuple(part[::2]) for part in parts}) > 1 or len(parts[0]) == 1:
        return None
    keys = [tuple(float(text.replace("_", ".")) for text in part[1::2]) for part in parts]
    if len(set(keys)) < len(keys):
        return None
    order = sorted(range(len(keys)), key=keys.__getitem__)
    table = np.array(keys)[order]
    varying = table[:, np.ptp(table, axis=0) > 0] if len(table) > 1 else table[:, -1:]
    rising = (
        varying.shape[1] > 0 and np.all(np.diff(varying, axis=0) > 0) and np.isfinite(varying).all()
    )
    return Numbering(order, varying[:, 0] if rising else None)
