"""A winner with each kind of decoder, judged by its error of the full state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddvms_jax.rom.table import STATE, Row
from ddvms_jax.search.folds import held_back_folds
from ddvms_jax.search.rule import make_row
from ddvms_jax.selection.decoder import DecoderRecipe, decoder_recipes
from ddvms_jax.selection.winner import Winner
from ddvms_jax.solve.rule import rule, typical


class Decoded(NamedTuple):
    """A winner with a decoder, and its error of the full state on each fold."""

    winner: Winner
    decoder: DecoderRecipe
    errors: dict[str, float]


def best_decoder(winner: Winner) -> tuple[DecoderRecipe, list[Row]]:
    """With the rows of the table that show why."""
    if not _decodes(winner):
        return DecoderRecipe(), []
    best, rows = ruled(decoded(winner))
    return best.decoder, rows


def _decodes(winner: Winner) -> bool:
    problem = winner.problem
    further = problem.has_further_modes
    return winner.options.model == "auto" and further and bool(held_back_folds(problem))


def decoded(winner: Winner) -> list[Decoded]:
    """For each kind of decoder, the best."""
    tests = winner.followed()

    def tried(decoder: DecoderRecipe) -> Decoded:
        return Decoded(winner, decoder, {str(test.fold): decoder.error(test) for test in tests})

    groups = decoder_recipes(tests) if _decodes(winner) else [[DecoderRecipe()]]
    return [min(map(tried, group), key=typical_error) for group in groups]


def typical_error(rival: Decoded) -> float:
    return float(typical(np.array(list(rival.errors.values()))))


def ruled(rivals: Sequence[Decoded]) -> tuple[Decoded, list[Row]]:
    errors = np.array([list(x.errors.values()) for x in rivals])
    sizes = [(x.winner.problem.r, x.decoder.size) for x in rivals]
    ruling = rule(errors, sizes, rivals[-1].winner.problem.spread)
    rows = [
        replace(make_row(ruling, i, x.winner.problem.r, str(x.decoder), x.errors), measure=STATE)
        for i, x in enumerate(rivals)
    ]
    return rivals[ruling.chosen], rows
