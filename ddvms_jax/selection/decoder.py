"""Recipes for the unresolved scales: none, a readout of the state, what the last snapshot held."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ddvms_jax.coordinates.decoder import Decoder
from ddvms_jax.coordinates.interface import Coordinates
from ddvms_jax.coordinates.readout import Readout
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.search.backtest import BackTest, Path
from ddvms_jax.search.origins import Origin
from ddvms_jax.selection.readouts import KINDS, ReadoutRecipe, Sample, choose_readout

#: As multiples of the time that the first back-test forecasts.
_FADINGS = np.geomspace(0.1, 10, 5)
#: POD coefficients are uncorrelated, so a linear map between them finds only chance.
_KINDS = KINDS[1:]


@dataclass(frozen=True)
class DecoderRecipe:
    readout: ReadoutRecipe | None = None
    fading: float = 0.0

    @property
    def size(self) -> int:
        return (self.readout is not None) + (self.fading > 0)

    def fit(self, problem: ReducedProblem) -> Coordinates:
        if not self.size:
            return problem.basis
        assert problem.wide_basis is not None
        last, r = (
            np.array([run.coefficients[-1] for run in problem.wide_runs if not run.pauses]),
            problem.r,
        )
        remainders = last[:, r:] - self._read(problem, last[:, :r])
        modes = problem.wide_basis.wide_modes[:, r:]
        duals = problem.wide_basis.wide_duals[:, r:] if self.fading else None
        readout = self._fit_readout(problem)
        return Decoder(problem.basis, modes, readout, remainders, self.fading, duals)

    def decode(self, problem: ReducedProblem, fold: Fold, origin: Origin, path: Table) -> Table:
        """In all the modes of the fold's view. The path may have batch axes after that of time."""
        seen, r = fold.seen(problem), problem.r
        further = self._read(seen, path.reshape(-1, r)).reshape(*path.shape[:-1], -1)
        if self.fading and origin.start:
            run = fold.view(problem).wide_runs[origin.run].rows(slice(origin.start, None))
            last, leads = run.coefficients[:1], run.times[1 : len(path) + 1] - run.times[0]
            fades = np.expand_dims(np.exp(-leads / self.fading), tuple(range(1, path.ndim)))
            further = further + fades * (last[:, r:] - self._read(seen, last[:, :r]))
        return np.concatenate([path, further], axis=-1)

    def states(self, test: BackTest, path: Path) -> Table:
        """Along a path of a back-test."""
        origin = Origin(path.run, path.start, path.start + 1 + len(path.coefficients))
        return self.decode(test.problem, test.fold, origin, path.coefficients)

    def error(self, test: BackTest) -> float:
        return test.error([self.states(test, path) for path in test.paths])

    def _fit_readout(self, problem: ReducedProblem) -> Readout | None:
        if self.readout is None:
            return None
        return problem.once(self.readout, partial(self.readout.fit, problem))

    def _read(self, problem: ReducedProblem, a: Table) -> Table:
        """From the readout alone, as fitted to this problem."""
        readout = self._fit_readout(problem)
        return np.asarray(readout(a)) if readout else np.zeros((len(a), problem.width - problem.r))

    def __str__(self) -> str:
        sources = {"state": self.readout is not None, "last snapshot": self.fading > 0}
        parts = [name for name, is_used in sources.items() if is_used]
        return f"decoded from the {' and the '.join(parts)}" if parts else "no decoder"


def decoder_recipes(tests: Sequence[BackTest]) -> list[list[DecoderRecipe]]:
    """In groups that differ only in their fading."""
    problem, first = tests[0].problem, tests[0].paths[0]
    readout = choose_readout(tests, _sample, _KINDS)
    fadings = _FADINGS * (first.truth(problem).times[-1] - first.before(problem).times[-1])
    return [
        [DecoderRecipe(kind, float(fading)) for fading in group]
        for kind in (None, readout)
        for group in ([0.0], fadings)
    ]


def plain_decoder(test: BackTest) -> DecoderRecipe:
    """The best readout on one back-test, or none. Nothing is carried on from the last snapshot."""
    if not test.problem.has_further_modes:
        return DecoderRecipe()
    decoders = DecoderRecipe(), DecoderRecipe(choose_readout([test], _sample, _KINDS))
    return min(decoders, key=lambda decoder: decoder.error(test))


def _sample(runs: Sequence[Run], r: int) -> Sample:
    wide = np.vstack([run.coefficients for run in runs])
    return Sample(wide[:, :r], wide[:, r:])
