"""Repeat the whole fit (modes, choice and weights) on early data, and forecast the rest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ddvms_jax.closure.trajectory.smoothing import last_states
from ddvms_jax.errors import DivergenceError
from ddvms_jax.reduction.knowledge import Knowledge
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.reduction.ruler import Wide
from ddvms_jax.rom.forecast import Forecast
from ddvms_jax.rom.record import Ending
from ddvms_jax.rom.rom import ROM
from ddvms_jax.selection import rule
from ddvms_jax.selection.select import select_model

#: Where one forecast is partly luck, each back-test makes this many more, from later snapshots.
_RESTARTS = 11
_RECENT = 200


@dataclass(frozen=True, eq=False)
class Attempt:
    """One forecast of `truth`, which follows `before`. All is in the modes of the full problem.

    `best` is what the same model would have shown, had its coefficients been right.
    """

    before: Run
    truth: Run
    forecast: Wide
    best: Wide

    @property
    def leads(self) -> np.ndarray:
        return self.truth.times - self.before.times[-1]


@dataclass(frozen=True, eq=False)
class BackTest:
    """`rom` was fitted to `known`, and its states are the wide coefficients of `problem`."""

    problem: ReducedProblem
    known: ReducedProblem
    rom: ROM

    @classmethod
    def of(cls, problem: ReducedProblem, fraction: float, options: dict[str, Any]) -> Self:
        known = Knowledge(fraction, own_basis=True).known(problem)
        return cls(
            problem, known, select_model(known, **rule.back_test_options(problem, known, options))
        )

    def attempts(self, restarts: bool = False) -> Iterator[Attempt]:
        pairs = zip(self.problem.wide_runs, self.known.wide_runs, strict=True)
        for index, (run, seen) in enumerate(pairs):
            yield self._attempt(self.rom, index, run, len(seen), len(run))
            length = (len(run) - len(seen)) // 2
            firsts = np.linspace(len(seen), len(run) - length, _RESTARTS + 1).astype(int)
            for first in np.unique(firsts)[1:].tolist() if restarts and length else ():
                yield self._attempt(self._moved(run, first), 0, run, first, first + length)

    def _moved(self, run: Run, first: int) -> ROM:
        """The same model, as if its run had ended later."""
        recent = run.rows(slice(max(first - _RECENT, 0), first))
        assert self.known.wide_basis is not None
        turned = replace(
            recent, coefficients=np.asarray(recent.coefficients @ self.known.wide_basis.wide_modes)
        )
        (state,) = last_states(
            self.rom.model, replace(self.known, wide_runs=(turned,)), self.rom.max_step
        )
        decoder = self.rom.decoder and replace(self.rom.decoder, fading=0.0)
        return replace(self.rom, endings=(Ending.of(recent, state),), decoder=decoder)

    def _attempt(self, rom: ROM, index: int, run: Run, first: int, stop: int) -> Attempt:
        before, truth = run.rows(slice(first)), run.rows(slice(first, stop))
        right = np.asarray(rom.project(truth.coefficients))
        try:
            inputs = truth.inputs if rom.model.needs.inputs else None
            forecast = Forecast.of(replace(rom, range=None), truth.times, index, None, inputs)
        except DivergenceError:
            # As wrong as a forecast can be without being seen to have blown up.
            wrong = truth.coefficients + rom.reconstruct(
                2 * rom.training.largest_norm * np.eye(rom.r)[0]
            )
            return Attempt(before, truth, wrong, np.asarray(rom.reconstruct(right)))
        exact = replace(forecast, path=np.vstack([forecast.path[: forecast.first], right]))
        return Attempt(before, truth, forecast.states(slice(None)), exact.states(slice(None)))
