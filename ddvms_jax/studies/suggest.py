"""The runs to make next."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from ddvms_jax.data import checks
from ddvms_jax.errors import InputError
from ddvms_jax.rom.answers import get_answers, get_study

#: The cases over which the error is averaged. They are also those that may be suggested.
_CASES, _MOST = 1024, 256
#: The cases fill a box that is this much larger, and are moved back, so that some lie on its faces.
_BEYOND = 0.05
#: In ranges. No parameter is written off as having no effect.
_LONGEST = 3.0


def suggest(
    rom: Any, count: int, within: Any, output: str | None
) -> Float[np.ndarray, "count parameters"]:
    """Each takes the most from the variance that those before it leave. See `Answers.suggest`."""
    if checks.whole_number(count, "count") > _MOST:
        raise InputError(f"count is {count}. Ask for up to {_MOST} runs, and fit again for more.")
    (low, high), doubt = get_study(rom).design.narrow(within), get_answers(rom, output)[0].doubt
    shares = qmc.Sobol(len(low), seed=0).random(_CASES) * (1 + 2 * _BEYOND) - _BEYOND
    is_wide = get_study(rom).design.is_logarithmic & (low > 0)
    growth = np.where(is_wide, high / np.where(is_wide, low, 1), 1) ** shares.clip(0, 1)
    cases = np.where(is_wide, low * growth, low + (high - low) * shares.clip(0, 1)).clip(low, high)
    # A few runs may look smoother than they are, and a smooth process would put new ones in pairs.
    process = replace(doubt.process, smooth=False, lengths=doubt.process.lengths.clip(max=_LONGEST))
    covariance, gains = process.measure_covariance(cases), doubt.measure_gain(cases)
    least, picks = doubt.process.nugget + 1e-9 * np.diag(covariance).max(), list[int]()
    for _ in range(count):
        variances = np.diag(covariance).clip(0) + least
        cuts = gains @ covariance**2 / variances
        cuts[picks] = -1
        picks.append(best := int(cuts.argmax()))
        covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
    return cases[picks]
