"""From reduced problems to a fitted model: choose its closure, r and decoder, and record why."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddvms_jax.errors import InputError
from ddvms_jax.progress import counted
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.range import Range
from ddvms_jax.rom.record import Training
from ddvms_jax.rom.table import STATE, Row
from ddvms_jax.selection.blas import quiet_blas
from ddvms_jax.selection.constants import NEGLIGIBLE
from ddvms_jax.selection.decoder import DecoderRecipe, decoder_recipes
from ddvms_jax.selection.effort import FAR_BEHIND
from ddvms_jax.selection.folds import held_back_folds
from ddvms_jax.selection.markov import ClosureContest
from ddvms_jax.selection.memory.choose import challenged
from ddvms_jax.selection.options import Options
from ddvms_jax.selection.outputs import fit_outputs, output_recipes
from ddvms_jax.selection.readouts import ReadoutRecipe
from ddvms_jax.selection.rule import rule, typical
from ddvms_jax.selection.settings import is_forecast
from ddvms_jax.selection.winner import ClosureWinner, Winner


class Decoded(NamedTuple):
    """A winner with a decoder, and its error of the full state on each fold."""

    winner: Winner
    decoder: DecoderRecipe
    errors: dict[str, float]


@dataclass(frozen=True, eq=False)
class Chosen:
    """All that the table has decided."""

    winner: Winner
    decoder: DecoderRecipe
    rows: Sequence[Row]

    @cached_property
    def outputs(self) -> list[ReadoutRecipe]:
        winner = self.winner
        return output_recipes(winner.followed(), winner.factors) if winner.problem.outputs else []

    def fitted(self, record: ReducedProblem | None = None) -> FittedModel:
        """To all the data: that of `record`, if the winner was chosen on a sample of it."""
        problem = self.winner.problem if record is None else record.truncate(self.winner.problem.r)
        times, first = problem.runs[0].times, tuple(problem.runs[0].coefficients[0].tolist())
        spacing = float(np.diff(times).mean())
        model = FittedModel(
            basis=problem.basis,
            training=Training(float(times[0]), float(times[-1]), spacing, first, problem.peak),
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
    chosen = _without_memory(problems, options)
    if not (options.free and held_back_folds(problems[-1])):
        return chosen
    assert isinstance(chosen.winner, ClosureWinner)
    with quiet_blas(problems[-1].r):
        winner, rows = challenged(chosen.winner, chosen.decoder, problems)
    if winner is None:
        return replace(chosen, rows=[*chosen.rows, *rows])
    beaten = (replace(x, fate=x.fate.replace("chosen", "best with no memory")) for x in chosen.rows)
    decoded = with_decoder(winner)
    return replace(decoded, rows=[*beaten, *decoded.rows])


def _without_memory(problems: Sequence[ReducedProblem], options: Options) -> Chosen:
    """Without folds to tell the problems apart, the last is taken."""
    if len(problems) == 1 or not held_back_folds(problems[-1]):
        *_, only = ClosureContest(problems[-1], options).winners()
        return with_decoder(only)
    # Only a forecast shows when there are too many modes. Three scales wait until r is settled.
    as_asked = options.score is None and is_forecast(problems[0], options.horizon)
    forecasting = options if as_asked else replace(options, score=None, horizon=None)
    rivals: list[Decoded] = []
    later: dict[int, Iterator[ClosureWinner]] = {}
    exact, firsts = NEGLIGIBLE * problems[-1].spread, {}

    def settles(contest: ClosureContest) -> bool:
        if contest.problem.r not in later:
            later[contest.problem.r] = stages = contest.winners()
            rivals.extend(_decoded(next(x for x in stages if x.closure in ("2s", options.closure))))
        return min(map(_typical, rivals)) < exact

    for problem in counted("Trying each r", problems):
        contest = ClosureContest(problem, forecasting)
        firsts[contest] = contest.first_errors()
        if firsts[contest][0] < exact and settles(contest):
            break
    else:
        # Not even a perfect decoder would let the others catch up.
        bar = FAR_BEHIND * min(state for _, state in firsts.values())
        any(
            map(settles, counted("Choosing r", [x for x, (own, _) in firsts.items() if own <= bar]))
        )
    (best, decoder, _), state_rows = _ruled([x for x in rivals if x.winner.errors] or rivals)
    *_, winner = (
        (best, *later[best.problem.r])
        if as_asked
        else ClosureContest(best.problem, options).winners()
    )
    rows = [row for x in firsts if x.problem.r not in later for row in x.dropped()]
    for own in dict.fromkeys(x.winner for x in rivals):
        outranked = (replace(x, fate=x.fate.replace("chosen", "best at its r")) for x in own.rows)
        rows += winner.rows if own is best else outranked
    return Chosen(winner, decoder, sorted(rows, key=lambda row: row.r) + state_rows)


def with_decoder(winner: Winner) -> Chosen:
    if not _decodes(winner):
        return Chosen(winner, DecoderRecipe(), winner.rows)
    best, rows = _ruled(_decoded(winner))
    return Chosen(winner, best.decoder, [*winner.rows, *rows])


def _decodes(winner: Winner) -> bool:
    problem = winner.problem
    further = problem.wide_basis is not None and problem.width > problem.r
    return winner.options.model == "auto" and further and bool(held_back_folds(problem))


def _decoded(winner: Winner) -> list[Decoded]:
    """For each kind of decoder, the best."""
    tests = winner.followed()

    def tried(decoder: DecoderRecipe) -> Decoded:
        return Decoded(winner, decoder, {str(test.fold): decoder.error(test) for test in tests})

    groups = decoder_recipes(tests) if _decodes(winner) else [[DecoderRecipe()]]
    return [min(map(tried, group), key=_typical) for group in groups]


def _typical(rival: Decoded) -> float:
    return float(typical(np.array(list(rival.errors.values()))))


def _ruled(rivals: Sequence[Decoded]) -> tuple[Decoded, list[Row]]:
    errors = np.array([list(x.errors.values()) for x in rivals])
    sizes = [(x.winner.problem.r, x.decoder.size) for x in rivals]
    ruling = rule(errors, sizes, rivals[-1].winner.problem.spread)
    rows = [
        replace(ruling.row(i, x.winner.problem.r, str(x.decoder), x.errors), measure=STATE)
        for i, x in enumerate(rivals)
    ]
    return rivals[ruling.chosen], rows
