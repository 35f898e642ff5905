"""The Gauss-Newton iteration. Each problem says what a point is worth, and where to go from it."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

import jax

#: A step that does not help at 1/32 of its length points the wrong way.
_SHORTEST = 2.0**-5


class Evaluated(Protocol):
    """A point, which is any pytree of arrays, and the sum of the squared residuals there."""

    @property
    def point(self) -> Any: ...

    @property
    def value(self) -> float: ...

    def step(self, share: float) -> Any:
        """About that share of the way to the linearised problem's minimum. None if it has none."""


Trial = TypeVar("Trial", bound=Evaluated)


def gauss_newton(
    evaluate: Callable[[Any], Trial], start: Trial, luck: float = 1.0
) -> Iterator[Trial]:
    """Every iterate after `start`, for as long as the caller asks and a step helps.

    A step that fails is halved, and taken from the best point so far. Where values are random, a
    step fails only if its value is `luck` times the best.
    """
    origin, best, share = start, start, 1.0
    while share >= _SHORTEST and (step := origin.step(share)) is not None:
        trial = evaluate(jax.tree.map(operator.add, origin.point, step))
        yield trial
        origin, share = (trial, 1.0) if trial.value < luck * best.value else (best, share / 2)
        best = trial if trial.value < best.value else best
