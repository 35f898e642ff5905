"""What goes into the rule, and how its ruling is written in the table."""

from collections.abc import Sequence

import numpy as np

from ddvms_jax.rom.table import Row
from ddvms_jax.solve.rule import Ruling


def make_row(ruling: Ruling, index: int, r: int, recipe: str, errors: dict[str, float]) -> Row:
    behind, doubt = ruling.behind[index], ruling.doubt[index]
    fate = "chosen" if index == ruling.chosen else "no simpler" if behind <= doubt else "worse"
    ratio, within = np.exp([behind, doubt]).tolist()
    return Row(r, recipe, fate, errors, float(ruling.means[index]), ratio, within)


def counted_errors(errors: Sequence[float]) -> list[float]:
    """Of a closure's first fold and its replay, which comes second, only the worse counts.

    Each flatters it: it was picked from many on the one, and fitted to the other.
    """
    return [max(errors[:2]), *errors[2:]]
