"""Recipes for the unresolved scales: none, a readout of the state, what the last snapshot held."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.rom.readout import Decoder, Readout
from ddvms_jax.search.backtest import BackTest, Path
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

    def fit(self, problem: ReducedProblem) -> Decoder | None:
        if not self.size:
            return None
        assert problem.wide_basis is not None
        last, r = (
            np.array([run.coefficients[-1] for run in problem.wide_runs if not run.pauses]),
            problem.r,
        )
        remainders = last[:, r:] - self.further(problem, last[:, :r])
        modes = problem.wide_basis.wide_modes[:, r:]
        duals = problem.wide_basis.wide_duals[:, r:] if self.fading else None
        return Decoder(modes, self._fitted(problem), remainders, self.fading, duals)

    def states(self, test: BackTest, path: Path) -> Table:
        """Along a path, in all the modes of the back-test's view."""
        further, r = self.further(test.seen, path.coefficients), test.problem.r
        if self.fading and path.start:
            before = path.before(test.view)
            last, leads = before.coefficients[-1:], path.truth(test.view).times - before.times[-1]
            missed = last[:, r:] - self.further(test.seen, last[:, :r])
            further = further + np.exp(-leads / self.fading)[:, None] * missed
        return np.hstack([path.coefficients, further])

    def error(self, test: BackTest) -> float:
        return test.error([self.states(test, path) for path in test.paths])

    def _fitted(self, problem: ReducedProblem) -> Readout | None:
        if self.readout is None:
            return None
        return problem.once(self.readout, partial(self.readout.fit, problem))

    def further(self, problem: ReducedProblem, a: Table) -> Table:
        """From the readout alone, as fitted to this problem."""
        readout = self._fitted(problem)
        return np.asarray(readout(a)) if readout else np.zeros((len(a), problem.width - problem.r))

    def __str__(self) -> str:
        parts = ["state"] * (self.readout is not None) + ["last snapshot"] * (self.fading > 0)
        return f"decoded from the {' and the '.join(parts)}" if parts else "no decoder"


def decoder_recipes(tests: Sequence[BackTest]) -> list[list[DecoderRecipe]]:
    """In groups that differ only in their fading."""
    problem, first = tests[0].problem, tests[0].paths[0]
    readout = choose_readout(tests, _sample, _KINDS)
    fadings = _FADINGS * (first.truth(problem).times[-1] - first.before(problem).times[-1])
    return [
        [DecoderRecipe(own, float(fading)) for fading in group]
        for own in (None, readout)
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
