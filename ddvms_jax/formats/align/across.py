"""A table with a row for each point or sensor, and the times in its heading."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from ddvms_jax.data.labels import Labels
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.errors import say
from ddvms_jax.formats.align import columns
from ddvms_jax.formats.contents import About, Contents, say_left_out

# 0.5, t=0.5, u(t = 0.5), t_0.5 or 0.5 s, but not p1.
_TIME = re.compile(
    r"(?:.*\b(?:t|time)\s*[=_:]?\s*)?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*\[?[a-z]*[])]*",
    re.I,
)


def split(contents: Contents, source: str, has_times: bool) -> Contents:
    """Columns before the first time say where a row lies. `has_times` if the caller gave some."""
    ((name, array),) = contents.arrays.items()
    count, table = columns.leading_positions(contents.headings), array.load(source)
    times = _times_in(contents.headings)
    if len(times) > 1 and not (has_times and not count and len(times) < table.shape[1] - 3):
        count = table.shape[1] - len(times)
        if np.array_equal(times, np.arange(len(times))) and not (has_times or contents.epoch):
            say(f"The heading of {source} was taken for times. If it only counts, give dt= (--dt).")
    names = Labels.of_columns(next(iter(contents.texts.values()), ()))
    say_left_out(list(contents.texts)[1:], source)
    points = table[:, max(count - 3, 0) : count].real
    mesh = partial(columns.point_mesh, points) if count else lambda: None
    about = About(
        1, times if len(times) == table.shape[1] - count else None, mesh=mesh, labels=names
    )
    arrays = {name: StoredArray.of(table[:, count:])}
    return Contents(arrays, {name: about}, epoch=contents.epoch, kind=contents.kind)


def _times_in(headings: Sequence[str]) -> np.ndarray:
    """Those at the end of the heading. A number in the corner that does not fit in is none."""
    matches = [_TIME.fullmatch(heading) for heading in headings][::-1]
    found = [x for x in matches[: [*matches, None].index(None)] if x][::-1]
    times = np.array([float(match[1].replace(",", ".")) for match in found])
    return (
        times[1:] if len(times) == len(headings) > 2 and times[1] <= times[0] < times[-1] else times
    )
