"""From reduced problems to a fitted model: choose its closure, r and decoder, and record why."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ddvms_jax.errors import InputError
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.range import Range
from ddvms_jax.rom.record import Training
from ddvms_jax.rom.table import Row
from ddvms_jax.search.blas import quiet_blas
from ddvms_jax.search.folds import held_back_folds
from ddvms_jax.selection.decoded import best_decoder
from ddvms_jax.selection.decoder import DecoderRecipe
from ddvms_jax.selection.options import Options
from ddvms_jax.selection.outputs import fit_outputs, output_recipes
from ddvms_jax.selection.ranks import without_memory
from ddvms_jax.selection.readouts import ReadoutRecipe
from ddvms_jax.selection.winner import Refused, Winner


@dataclass(frozen=True, eq=False)
class Chosen:
    """All that the table has decided. `runners_up` may still win, once there is noise."""

    winner: Winner
    decoder: DecoderRecipe
    rows: Sequence[Row]
    runners_up: Sequence[Winner] = ()
    refused: Refused | None = None

    @classmethod
    def with_decoder(cls, winner: Winner, earlier: Sequence[Row] = ()) -> Self:
        decoder, rows = best_decoder(winner)
        return cls(winner, decoder, [*earlier, *winner.rows, *rows])

    @cached_property
    def outputs(self) -> list[ReadoutRecipe]:
        winner = self.winner
        return output_recipes(winner.followed(), winner.factors) if winner.problem.outputs else []

    def fitted(self, record: ReducedProblem | None = None) -> FittedModel:
        """To all the data: that of `record`, if the winner was chosen on a sample of it."""
        problem = self.winner.problem if record is None else record.truncate(self.winner.problem.r)
        model = FittedModel(
            basis=problem.basis,
            training=Training.of(problem),
            decoder=self.decoder.fit(problem),
            readouts=fit_outputs(problem, self.outputs),
            range=Range.of(problem),
            **self.winner.parts(problem, self.rows),
        )
        return model.ending(problem.runs)


def check_training_data(problem: ReducedProblem) -> None:
    if not isinstance(problem, ReducedProblem):
        raise InputError("select takes a ReducedProblem. Make one with reduce(), or call fit().")
    if not all(np.isfinite(run.rates).all() for run in problem.runs):
        raise InputError("This problem is test data, with no closure targets. Give training data.")


def choose(problems: Sequence[ReducedProblem], options: Options) -> Chosen:
    """The problems differ in r."""
    winner, decoder, rows = without_memory(problems, options)
    if not (options.free and held_back_folds(problems[-1])):
        return Chosen(winner, decoder, rows, refused=winner.refused)
    from ddvms_jax.selection.memory.choose import challenged  # a quick script need not load it

    with quiet_blas(problems[-1].r):
        challengers, later, refused = challenged(winner, decoder, problems)
    if not challengers:
        return Chosen(winner, decoder, [*rows, *later], refused=refused or winner.refused)
    beaten = [row.outdone("best with no memory") for row in rows]
    chosen = Chosen.with_decoder(challengers[0], beaten)
    return replace(chosen, runners_up=challengers[1:], refused=refused)
