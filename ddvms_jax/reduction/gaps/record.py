"""What a method of filling gaps learns from."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, final

import numpy as np
from jaxtyping import Float, Int

Values = Float[np.ndarray, "times columns"]
#: Takes any columns at the record's times, and gives them with no gaps.
Fill = Callable[[Values], Values]


@dataclass(frozen=True, eq=False)
class GappyRecord:
    """Columns about their means and at unit size, with NaN for gaps.

    Rows with the same number in `stretches` follow one another. The `inputs` have no gaps.
    """

    values: Values
    times: Float[np.ndarray, " times"]
    stretches: Int[np.ndarray, " times"]
    inputs: Float[np.ndarray, "times inputs"]

    def head(self, count: int) -> "GappyRecord":
        return GappyRecord(
            *(x[:count] for x in (self.values, self.times, self.stretches, self.inputs))
        )

    def of(self, values: Values) -> Self:
        return replace(self, values=values)

    @cached_property
    def parts(self) -> list[slice]:
        edges = [0, *(np.flatnonzero(np.diff(self.stretches)) + 1).tolist(), len(self.times)]
        return list(map(slice, edges, edges[1:]))


class FillMethod(ABC):
    @abstractmethod
    def learn(self, record: GappyRecord) -> Fill: ...

    @abstractmethod
    def __str__(self) -> str: ...


@final
@dataclass(frozen=True)
class Interpolation(FillMethod):
    """Each column by a spline in time. It alone needs no even times. Beyond its ends it is flat."""

    degree: int

    def learn(self, record: GappyRecord) -> Fill:
        def fill(values: Values) -> Values:
            filled = values.copy()
            for rows in record.parts:
                for column in filled[rows].T:
                    if (gaps := np.isnan(column)).any():
                        column[gaps] = self._between(record.times[rows], column, gaps)
            return filled

        return fill

    def _between(self, times: np.ndarray, values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        known, seen = times[~gaps], values[~gaps]
        if self.degree == 1 or len(seen) <= self.degree:
            return np.interp(times[gaps], known, seen) if len(seen) else np.zeros(len(times))
        from scipy.interpolate import make_interp_spline

        return make_interp_spline(known, seen, self.degree)(times[gaps].clip(known[0], known[-1]))

    def __str__(self) -> str:
        return "interpolation in time"
