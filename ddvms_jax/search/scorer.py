"""A scorer gives each candidate an error on each fold. The search knows nothing else of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from ddvms_jax.rom.table import Row
from ddvms_jax.search.backtest import BackTests
from ddvms_jax.search.boundedness import Boundedness
from ddvms_jax.search.effort import FINALISTS
from ddvms_jax.search.recipe import Candidate, Proposal
from ddvms_jax.solve.rule import Ruling

Errors = Float[np.ndarray, " candidates"]

#: A richer candidate that takes off less of the error than this gives the same model, in effect.
_GAIN = 0.99


@dataclass(eq=False)
class Finalist:
    """`errors` has one for each fold that it got to. `bounded` is None until that is checked."""

    candidate: Candidate
    errors: list[float]
    bounded: bool | None = None


class Scorer(ABC):
    #: What its errors are of.
    measure: str
    #: The name of each fold.
    columns: Sequence[str]

    @abstractmethod
    def score(
        self, proposal: Proposal, numbers: Sequence[int], column: int, check: Boundedness
    ) -> Errors:
        """Some of a proposal's candidates, on one fold. One that blows up may have inf."""

    @abstractmethod
    def shortlist(
        self, proposals: Sequence[Proposal], bar: float, check: Boundedness
    ) -> list[list[Finalist]]:
        """For each proposal, the candidates that the first fold shows to be worth the others.

        `bar` is the least error there of any that is known to be bounded.
        """

    @abstractmethod
    def back_test(self, candidate: Candidate) -> BackTests:
        """Its forecasts of what the folds hold back."""

    def map(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Work on several proposals: in turn, unless the scorer can do so side by side."""
        return map(work, items)


def keep_records(errors: Errors) -> list[int]:
    """Of candidates from simple to rich: the best, and as fallbacks some that led before it."""
    records = [0]
    for number, error in enumerate(errors):
        if error < _GAIN * errors[records[-1]]:
            records.append(number)
    return records[-FINALISTS:]


def count_errors(errors: Sequence[float]) -> list[float]:
    """Of the first fold and the replay, which comes second, only the worse counts.

    Each flatters a candidate: it was picked from many on the one, and fitted to the other.
    """
    return [max(errors[:2]), *errors[2:]]


def make_row(
    ruling: Ruling, index: int, candidate: Candidate, errors: dict[str, float], name: str = ""
) -> Row:
    behind, doubt = ruling.behind[index], ruling.doubt[index]
    fate = "chosen" if index == ruling.chosen else "no simpler" if behind <= doubt else "worse"
    ratio, within = np.exp([behind, doubt]).tolist()
    r, mean = candidate.problem.r, float(ruling.means[index])
    return Row(r, name or str(candidate.recipe), fate, errors, mean, ratio, within)
