"""Whether a table's first row of numbers is its heading, as pandas writes one."""

from pathlib import Path

import numpy as np

from ddvms_jax.formats.contents import ReadOptions, say

#: How many times further than later rows lie from each other it must lie from the next row, if it
#: is evenly spaced, and if it only rises. A state may be either, but the next one is then near it.
_EVEN, _RISING = 1.5, 10.0


def is_heading(table: np.ndarray, cells: list[str], options: ReadOptions, path: Path) -> bool:
    if options.header is not None or min(table.shape) < 2:
        return bool(options.header)
    if not cells[0] and np.isfinite(table[1:, 0]).all():
        return True
    first, counted = table[0], cells == [str(k) for k in range(len(cells))]
    steps, jumps = (
        np.diff(first),
        np.linalg.norm(np.nan_to_num(np.diff(table[:12], axis=0)), axis=1),
    )
    if len(table) < 3 or not np.all(steps > 0):
        return False
    whole = np.array_equal(table[1:], table[1:].round())
    even = np.ptp(steps) <= 1e-3 * steps.mean()
    far = len(first) > 2 and jumps[0] > (_EVEN if even else _RISING) * jumps[1:].max()
    if not (far or (counted and not whole and (len(first) > 3 or options.gaps))):
        return False
    name = "each file" if options.gaps else path
    say(
        f"The first row of {name} was taken for a header. If it is data, use header=False "
        "(--no-header)."
    )
    return True
