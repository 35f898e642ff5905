"""Euclidean sizes and errors of full states, by variable, from a reduced problem alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.reduction.noise import noise_variances
from ddvms_jax.reduction.probes import Quantity
from ddvms_jax.reduction.problem import ReducedProblem, Run

Wide = Float[np.ndarray, "times width"]
Squares = Float[np.ndarray, "times quantities"]


@dataclass(frozen=True, eq=False)
class Norms:
    quantities: tuple[Quantity, ...]

    @classmethod
    def of(cls, problem: ReducedProblem) -> Self:
        if problem.probes is not None:
            return cls(problem.probes.quantities)
        return cls((Quantity("state", np.eye(problem.width, problem.width + 1), slice(0), 0.0),))

    def sizes(self, run: Run) -> Squares:
        """|u|^2."""
        return _squares(self._seen(run.coefficients, 1.0, run.beyond))

    def misses(self, run: Run, guess: Wide, beyond: np.ndarray | float = 0.0) -> Squares:
        """|u - guess|^2. `beyond` is what the guess holds outside all modes."""
        outside = None if run.beyond is None else run.beyond - beyond
        return _squares(self._seen(run.coefficients - guess, 0.0, outside))

    def distances(self, difference: Wide) -> Squares:
        return _squares(self._seen(difference, 0.0, None))

    def noise(self, run: Run) -> Float[np.ndarray, " quantities"]:
        """The mean square of the white part of u."""
        parts = self._seen(run.coefficients, 0.0, run.beyond)
        return np.array([noise_variances(run.times, part).sum() for part in parts])

    def roughness(self, run: Run, guess: Wide) -> Float[np.ndarray, " quantities"]:
        """The same of u - guess. That is smooth but for its noise, so a few samples will do."""
        parts = self._seen(run.coefficients - guess, 0.0, run.beyond)
        bends = _squares([np.diff(part, 2, axis=0) for part in parts])
        return bends.sum(axis=0) / (6 * max(len(bends), 1))

    def _seen(self, wide: Wide, means: float, beyond: np.ndarray | None) -> list[np.ndarray]:
        """For each quantity, columns whose squares add up to the squared norm."""
        parts = []
        for quantity in self.quantities:
            inside = wide @ quantity.root[:, :-1].T + means * quantity.root[:, -1]
            outside = (
                [] if beyond is None else [np.sqrt(quantity.weight) * beyond[:, quantity.columns]]
            )
            parts.append(np.hstack([inside, *outside]))
        return parts


def _squares(parts: list[np.ndarray]) -> Squares:
    return np.column_stack([np.sum(part**2, axis=1) for part in parts])
