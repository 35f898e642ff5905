"""Euclidean sizes and errors of full states, by variable, from a reduced problem alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ddvms_jax.reduction.noise import noise_variances
from ddvms_jax.reduction.probes import Quantity
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.reduction.travel import Travel

Wide = Float[np.ndarray, "times width"]
Squares = Float[np.ndarray, "times quantities"]


@dataclass(frozen=True, eq=False)
class Norms:
    quantities: tuple[Quantity, ...]

    @classmethod
    def of(cls, problem: ReducedProblem) -> "Norms":
        if problem.probes is not None and problem.travel is not None:
            return MovingNorms(problem.probes.quantities, problem.travel)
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

    def variation(self, runs: Sequence[Run]) -> Float[np.ndarray, " quantities"]:
        """The mean of |u - mean(u)|^2."""
        centre = np.vstack([run.coefficients for run in runs]).mean(axis=0)
        return np.vstack([self.misses(run, centre[None]) for run in runs]).mean(axis=0)

    def naive_misses(self, before: Run, truth: Run) -> tuple[Squares, Squares]:
        """Those of the last snapshot before, and of the mean of those."""
        outside = np.zeros((1, 1)) if before.beyond is None else before.beyond
        last = self.misses(truth, before.coefficients[-1:], outside[-1])
        return last, self.misses(
            truth, before.coefficients.mean(axis=0)[None], outside.mean(axis=0)
        )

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


@dataclass(frozen=True, eq=False)
class MovingNorms(Norms):
    """The `quantities` measure the modes within the frames, and the `travel` the positions.

    A guess must be a forecast from the snapshot before the run's first.
    """

    travel: Travel

    def sizes(self, run: Run) -> Squares:
        return Norms(self.travel.fixed).sizes(_in_fixed_modes(run))

    def variation(self, runs: Sequence[Run]) -> Float[np.ndarray, " quantities"]:
        return Norms(self.travel.fixed).variation(list(map(_in_fixed_modes, runs)))

    def naive_misses(self, before: Run, truth: Run) -> tuple[Squares, Squares]:
        return Norms(self.travel.fixed).naive_misses(*map(_in_fixed_modes, (before, truth)))

    def misses(self, run: Run, guess: Wide, beyond: np.ndarray | float = 0.0) -> Squares:
        offsets = self.travel.add_up(guess - run.coefficients, find_intervals(run.times))
        return super().misses(run, guess) + self.travel.measure(offsets[:, : self.travel.count])

    def noise(self, run: Run) -> Float[np.ndarray, " quantities"]:
        """What the frames miss of a quick, sharp feature is as rough in time, but not in space."""
        return np.minimum(super().noise(run), self.travel.noise)


def find_intervals(times: np.ndarray) -> np.ndarray:
    """Before each time. The first is taken to be like the second."""
    return np.diff(times)[np.r_[0, : len(times) - 1]] if len(times) > 1 else np.zeros(1)


def _in_fixed_modes(run: Run) -> Run:
    assert run.fixed is not None
    return run.fixed


def _squares(parts: list[np.ndarray]) -> Squares:
    return np.column_stack([np.sum(part**2, axis=1) for part in parts])
