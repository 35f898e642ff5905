"""Repeat the whole fit (modes, choice and weights) on part of the data, and predict the rest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ddvms_jax.closure.trajectory.smoothing import last_states
from ddvms_jax.errors import DivergenceError
from ddvms_jax.front import ROM
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.norms import Wide
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.rom.forecast import Forecast
from ddvms_jax.rom.record import Ending
from ddvms_jax.selection import rule
from ddvms_jax.selection.select import select_model

#: Where one forecast is partly luck, each back-test makes this many more, from later snapshots.
_RESTARTS = 11
_RECENT = 200


@dataclass(frozen=True, eq=False)
class Attempt:
    """One forecast of `truth`, which follows `before`. All is in the modes of the full problem.

    `best` is what the same model would have shown, had its coefficients been right. `outputs` is
    the same attempt for the outputs' coefficients.
    """

    before: Run
    truth: Run
    forecast: Wide
    best: Wide
    outputs: "Attempt | None" = None

    @property
    def leads(self) -> np.ndarray:
        return self.truth.times - self.before.times[-1]


def as_outputs(run: Run) -> Run:
    """With the outputs in place of the state."""
    assert run.outputs is not None
    return Run(run.times, run.outputs, run.outputs, beyond=run.outputs_beyond)


@dataclass(frozen=True, eq=False)
class BackTest:
    """`rom` was fitted with `fold`, and its states are the wide coefficients of `problem`."""

    problem: ReducedProblem
    fold: Fold
    rom: ROM

    @classmethod
    def of(cls, problem: ReducedProblem, fold: Fold, options: dict[str, Any]) -> Self:
        known = fold.seen(problem)
        rom = select_model(known, **rule.back_test_options(problem, known, options))
        return cls(problem, fold, replace(rom, range=None))

    @property
    def known(self) -> ReducedProblem:
        return self.fold.seen(self.problem)

    def attempts(self, restarts: bool = False) -> Iterator[Attempt]:
        runs = self.problem.wide_runs
        for run in (runs[index] for index in self.fold.without):
            yield self._attempt(self._moved(run, 1), 0, run, 1, len(run))
        for index, run in enumerate(() if self.fold.without else runs):
            seen = len(self.known.wide_runs[index])
            yield self._attempt(self.rom, index, run, seen, len(run))
            length = (len(run) - seen) // 2
            firsts = np.linspace(seen, len(run) - length, _RESTARTS + 1).astype(int)
            for first in np.unique(firsts)[1:].tolist() if restarts and length else ():
                yield self._attempt(self._moved(run, first), 0, run, first, first + length)

    def _moved(self, run: Run, first: int) -> ROM:
        """The same model, as if its run had ended with the snapshot before `first`."""
        recent, known = run.rows(slice(max(first - _RECENT, 0), first)), self.known
        assert known.wide_basis is not None
        turned = replace(
            recent, coefficients=np.asarray(recent.coefficients @ known.wide_basis.wide_modes)
        )
        state = turned.coefficients[-1, : known.r]
        if len(recent) >= rule.FEWEST_SNAPSHOTS:
            (state,) = last_states(
                self.rom.model, replace(known, wide_runs=(turned,)), self.rom.max_step
            )
        decoder = self.rom.decoder and replace(self.rom.decoder, fading=0.0)
        return replace(self.rom, endings=(Ending.of(recent, state),), decoder=decoder)

    def _attempt(self, rom: ROM, index: int, run: Run, first: int, stop: int) -> Attempt:
        before, truth = run.rows(slice(first)), run.rows(slice(first, stop))
        right = np.asarray(rom.project(truth.coefficients))
        try:
            inputs = truth.inputs if rom.model.needs.inputs else None
            forecast = Forecast.of(rom, truth.times, index, None, inputs)
            path, start = forecast.path[forecast.first :], forecast.path[: forecast.first]
            exact = replace(forecast, path=np.vstack([start, right]))
            states = [own.states(slice(None)) for own in (forecast, exact)]
        except DivergenceError:
            # It counts as twice as far off as the data is large.
            path = right + 2 * rom.training.largest_norm * np.eye(rom.r)[0]
            states = [np.asarray(rom.reconstruct(a)) for a in (path, right)]
        outputs = None
        if self.problem.outputs:
            found = [self._outputs(a, truth) for a in (path, right)]
            outputs = Attempt(as_outputs(before), as_outputs(truth), found[0], found[1])
        return Attempt(before, truth, states[0], states[1], outputs)

    def _outputs(self, a: Table, run: Run) -> Wide:
        readouts = (self.rom.readouts[output.name].readout for output in self.problem.outputs)
        return np.hstack([readout(a, run.drive) for readout in readouts])
