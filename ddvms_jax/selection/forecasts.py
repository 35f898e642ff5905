"""The scorer of many forecasts, each from the history before it, by their error of the state."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.rollout import rollout_each
from ddvms_jax.progress import counted
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import ReducedProblem, Table
from ddvms_jax.rom.table import FORECASTS
from ddvms_jax.search.backtest import BackTest, BackTests
from ddvms_jax.search.boundedness import Boundedness
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.search.constants import HORIZONS
from ddvms_jax.search.folds import block_folds, pool_folds
from ddvms_jax.search.origins import Origin, first_states, make_windows, spread_origins
from ddvms_jax.search.recipe import Candidate, Proposal
from ddvms_jax.search.scorer import Errors, Finalist, Scorer, keep_records
from ddvms_jax.selection.decoder import DecoderRecipe, plain_decoder
from ddvms_jax.threads import side_by_side

Paths = Sequence[Float[np.ndarray, "times candidates r"]]


@dataclass(frozen=True, eq=False)
class ForecastScorer(Scorer):
    """Every r gets the folds and the origins of the `widest` problem.

    `decoders` are those that have been chosen already, by r. With `from_first_states`, a whole run
    is forecast from its first state alone.
    """

    widest: ReducedProblem
    decoders: dict[int, DecoderRecipe] = field(default_factory=dict)
    from_first_states: bool = False
    measure = FORECASTS

    @cached_property
    def folds(self) -> list[Fold]:
        return block_folds(self.widest, plain_clock(self.widest).spacing)

    @property
    def columns(self) -> list[str]:  # type: ignore[override]
        return list(map(str, self.folds))

    def map(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        return side_by_side(work, items)

    def score(
        self, proposal: Proposal, numbers: Sequence[int], column: int, check: Boundedness
    ) -> Errors:
        fold = self.folds[column]
        return self._measure_decoded(
            proposal.problem, fold, self._forecast(proposal, numbers, fold)
        )

    def shortlist(
        self, proposals: Sequence[Proposal], bar: float, check: Boundedness
    ) -> list[list[Finalist]]:
        """Decoding is dear, so the coefficients alone show which are worth it."""
        fold = self.folds[0]

        def list_finalists(proposal: Proposal) -> list[Finalist]:
            problem = proposal.problem
            paths = self._forecast(proposal, range(len(proposal.fit(fold))), fold)
            kept = keep_records(measure_forecasts(fold.view(problem), self._origins(fold), paths))
            errors = self._measure_decoded(problem, fold, [path[:, kept] for path in paths])
            return [
                Finalist(Candidate(*proposal, i), [x])
                for i, x in zip(kept, errors.tolist(), strict=True)
            ]

        found = self.map(list_finalists, proposals)
        return [next(found) for _ in counted("Trying recipes", proposals)]

    def back_test(self, candidate: Candidate) -> BackTests:
        def make(fold: Fold) -> BackTest:
            return BackTest.of(candidate.problem, fold, candidate.fit(fold), self._origins(fold))

        return make_back_tests(candidate, self.folds, make)

    def _origins(self, fold: Fold) -> list[Origin]:
        whole_runs, tick = fold.start == 1, plain_clock(self.widest).spacing
        find: Any = first_states if self.from_first_states and whole_runs else spread_origins
        return self.widest.once((find, fold), lambda: find(self.widest, fold, tick))

    def _forecast(self, proposal: Proposal, numbers: Sequence[int], fold: Fold) -> Paths:
        windows = make_windows(fold.view(proposal.problem), self._origins(fold))
        candidates = [Candidate(*proposal, number).fit(fold) for number in numbers]
        return [paths[1:] for paths in rollout_each(candidates, windows)]

    def _measure_decoded(self, problem: ReducedProblem, fold: Fold, paths: Paths) -> Errors:
        """With the unresolved scales decoded, if that helps."""
        origins, view, limit = self._origins(fold), fold.view(problem), 2 * problem.peak
        if (decoder := self._find_decoder(problem)).size:
            held = (np.fmin(np.fmax(path, -limit), limit) for path in paths)
            paths = [decoder.decode(problem, fold, *x) for x in zip(origins, held, strict=True)]
        return measure_forecasts(view, origins, paths)

    def _find_decoder(self, problem: ReducedProblem) -> DecoderRecipe:
        """If none has been chosen at this r, the best for the true coefficients."""
        if problem.r not in self.decoders:
            fold, origins = self.folds[0], self._origins(self.folds[0])
            futures = make_windows(fold.view(problem), origins).futures
            truths = [np.asarray(x.coefficients[1:]) for x in futures]
            self.decoders[problem.r] = plain_decoder(BackTest.along(problem, fold, origins, truths))
        return self.decoders[problem.r]


def make_back_tests(
    candidate: Candidate, folds: Sequence[Fold], make: Callable[[Fold], BackTest]
) -> BackTests:
    """For a candidate that is tested from many starts within each fold."""
    held_back = [fold for fold in folds if fold != EVERYTHING]
    groups = pool_folds(candidate.problem, held_back)
    return BackTests(candidate, held_back, groups, make, from_many_starts=True)


def measure_forecasts(
    view: ReducedProblem, origins: Sequence[Origin], guesses: Sequence[Table]
) -> Any:
    """The error of the state, for each of a batch. It is a mean over several horizons.

    The guesses may lack the last modes. A miss counts as no more than twice the data's peak.
    """
    squares = []
    for guess, (run, start, stop, _) in zip(guesses, origins, strict=True):
        truth = view.wide_runs[run].coefficients[start + 1 : stop]
        truth = np.expand_dims(truth, tuple(range(1, guess.ndim - 1)))
        inside, outside = np.split(truth, [guess.shape[-1]], axis=-1)
        with np.errstate(all="ignore"):
            misses = view.add_up(guess - inside, view.wide_runs[run].times[start:stop])
            missed = np.fmin(np.sum(misses**2, axis=-1), 4 * view.peak**2)
        squares.append(missed + np.sum(outside**2, axis=-1))
    means = average_by_horizon(squares)
    # An error that grows faster than a drift is an instability, however small it starts.
    means = [np.maximum(x, share**2 * means[0]) for x, share in zip(means, HORIZONS, strict=True)]
    return np.prod(np.array(means) ** (0.5 / len(means)), axis=0)


def average_by_horizon(values: Sequence[Float[np.ndarray, "leads *batch"]]) -> list[Any]:
    """Their mean up to each of the `HORIZONS`. Each forecast has its own number of leads."""
    longest = max(map(len, values))
    sums, counts = np.zeros((longest, *values[0].shape[1:])), np.zeros(longest)
    for forecast in values:
        sums[: len(forecast)] += forecast
        counts[: len(forecast)] += 1
    ends = np.ceil(longest * np.array(HORIZONS)).astype(int)
    return [sums[:end].sum(axis=0) / counts[:end].sum() for end in ends]
