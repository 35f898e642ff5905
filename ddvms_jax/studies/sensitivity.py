"""How much of the variance of a result is due to each parameter."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import sobol_indices, uniform

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.errors import InputError
from ddvms_jax.rom.answers import get_answers, get_study
from ddvms_jax.studies.batches import solve_many

#: Of more values, so many are taken at random. Their shares are then right to a few percent.
_MOST_VALUES = 512


class Sensitivity(NamedTuple):
    """By parameter, the share of the variance that it causes alone, and that it has a part in."""

    first: dict[str, float]
    total: dict[str, float]


def find_sensitivity(
    rom: Any,
    of: str | Callable[[Any], Any] | None,
    times: Any,
    inputs: Any,
    within: Any,
    samples: int,
) -> Sensitivity:
    """See `Answers.sensitivity`."""
    if checks.whole_number(samples, "samples") & (samples - 1):
        raise InputError(f"samples is {samples}. Give a power of two, such as 1024.")
    if not (of is None or isinstance(of, str) or callable(of)):
        raise InputError("Give the name of an output, or a function of the solution.")
    design = get_study(rom).design
    low, high = design.narrow(within)
    free = high > low
    check_size((samples, len(low) + 2, _MOST_VALUES), "These samples", "Use fewer")
    for corner in (low, high):
        design.check(corner)
    answer, variances = get_answers(rom, of if isinstance(of, str) else None)[0], []
    # Each variable counts by its own variation, or a pressure would hide a velocity.
    scales = answer.form.as_fields(answer.doubt.scales).real

    def measure(solution: np.ndarray) -> np.ndarray:
        values = np.ravel(of(solution) if callable(of) else solution / scales)
        picked = values[_pick_values(len(values))]
        return np.append(picked.real, picked.imag) if np.iscomplexobj(picked) else picked

    def evaluate(x: np.ndarray) -> np.ndarray:
        cases = np.tile(low, (x.shape[1], 1))
        cases[:, free] = x.T
        solutions = solve_many(rom, cases, times, inputs, of if isinstance(of, str) else None)
        values = np.array(list(map(measure, solutions)), float).T
        # Unknowns that are missing are NaN in all solutions.
        values = values[~np.isnan(values).all(axis=1)]
        if not (values.size and np.isfinite(values).all()):
            raise FloatingPointError(
                "Some results are not finite. Narrow the ranges, with within=."
            )
        variances.append(values.var(axis=1))
        return values

    ranges = [uniform(a, b - a) for a, b in zip(low[free], high[free], strict=True)]
    found = sobol_indices(func=evaluate, n=samples, dists=ranges, rng=np.random.default_rng(0))
    weights, shares = variances[0] / (variances[0].sum() or 1), np.zeros((2, len(low)))
    for row, indices in zip(shares, (found.first_order, found.total_order), strict=True):
        row[free] = weights @ np.reshape(indices, (len(weights), -1))
    first, total = (dict(zip(design.names, x.clip(0, 1).tolist(), strict=True)) for x in shares)
    return Sensitivity(first, total)


@lru_cache(1)
def _pick_values(count: int) -> np.ndarray:
    """The same ones of every solution."""
    return np.random.default_rng(0).permutation(count)[:_MOST_VALUES].copy()
