"""The error that filled values add. A back-test takes them for the truth, and so cannot show it."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.gaps import FillDoubt
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.trust import Curves, Trust, rms

Columns = Float[np.ndarray, " unknowns"]


def add_filled_values(trust: Trust, problem: ReducedProblem) -> Trust:
    """To the claim, to where the band is wide, and to the advice if they are most of the error."""
    if trust.output_curves is not None and any(problem.output_doubts):
        pairs = enumerate(problem.output_doubts)
        sums = [_beyond_noise(x, trust.output_curves, i).sum() if x else 0.0 for i, x in pairs]
        trust = replace(trust, output_curves=_add_filled(trust.output_curves, np.array(sums)))
    if (doubt := problem.doubt) is None or trust.pattern is None:
        return trust
    curves, pattern, sums = trust.curves, trust.pattern.copy(), []
    quantities = problem.basis.variables.quantities(len(pattern))
    tested = np.mean(curves.error_at(curves.leads) ** 2, axis=0) * curves.sizes**2
    for index, name in enumerate(curves.names):
        unknowns = quantities[name].ravel()
        squares = _beyond_noise(FillDoubt(*(x[unknowns] for x in doubt)), curves, index)
        sums.append(squares.sum())
        if sums[-1]:
            mixed = tested[index] * pattern[unknowns] + squares
            pattern[unknowns] = mixed / mixed.sum()
    raised = _add_filled(curves, np.array(sums))
    before, after = (rms(x.of_variation(x.error_at(x.leads))) for x in (curves, raised))
    advice = "Most of the error lies in values that were filled: give more of them, or leave out "
    advice += "the sensors that lack them."
    advice = advice if after**2 > 2 * before**2 else trust.advice
    return replace(trust, curves=raised, pattern=pattern, advice=advice)


def _beyond_noise(doubt: FillDoubt, curves: Curves, index: int) -> Columns:
    """The squared error at each unknown of one quantity. Only its known values hold noise."""
    noise = (curves.noise[index] * curves.sizes[index]) ** 2 / max(np.sum(1 - doubt.shares), 1e-9)
    missed = np.sum(doubt.weights * doubt.squares)
    left = max(1 - noise * doubt.weights.sum() / missed, 0) if missed else 0
    return left * doubt.weights * doubt.squares


def _add_filled(curves: Curves, squares: Float[np.ndarray, " names"]) -> Curves:
    """The naive forecast rests on the same values."""
    filled = np.sqrt(squares) / curves.sizes
    return replace(curves, filled=filled, naive=np.hypot(curves.naive, filled))
