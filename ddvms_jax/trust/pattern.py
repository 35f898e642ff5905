"""Where in the field a back-test went wrong, and how it looked at a few unknowns."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ddvms_jax.reduction.norms import Norms
from ddvms_jax.reduction.probes import Probes
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.rom.trust import Curves, Showcase
from ddvms_jax.trust.attempts import Attempt

#: Errors will not fall just where they fell before, so this share is spread evenly.
_EVEN = 0.25
_SHOWN, _MOST_TIMES = 3, 600


def error_pattern(
    problem: ReducedProblem, attempts: Sequence[Attempt]
) -> Float[np.ndarray, " unknowns"] | None:
    """It adds up to 1 over each variable."""
    basis = problem.wide_basis
    if basis is None or problem.probes is None:
        return None
    misses = np.vstack([attempt.truth.coefficients - attempt.forecast for attempt in attempts])
    modes = np.asarray(basis.wide_modes)
    pattern = np.sum(modes @ (misses.T @ misses) * modes, axis=1).clip(0)
    present = np.ones(len(pattern)) if basis.missing is None else 1.0 * ~basis.missing
    for unknowns in basis.variables.quantities(len(pattern)).values():
        own = unknowns.ravel()
        even = present[own] / max(present[own].sum(), 1)
        seen = pattern[own] / pattern[own].sum() if pattern[own].any() else even
        pattern[own] = _EVEN * even + (1 - _EVEN) * seen
    return pattern


def showcase(
    problem: ReducedProblem, attempt: Attempt, curves: Curves, pattern: np.ndarray | None
) -> Showcase:
    """For each variable, the probes that vary most. With no probes, the leading coefficients."""
    width, probes = problem.width, problem.probes
    if probes is None:
        probes = Probes(np.arange(width), np.zeros(width), np.eye(width), ())

    def values(run: Run) -> np.ndarray:
        beyond = 0 if run.beyond is None or pattern is None else run.beyond
        return probes.mean + run.coefficients @ probes.modes.T + beyond

    before, truth = values(attempt.before), values(attempt.truth)
    chosen: list[int] = []
    owners: list[int] = []
    groups = [quantity.columns for quantity in probes.quantities][:_SHOWN] or [slice(problem.r)]
    for owner, columns in enumerate(groups):
        order = np.arange(len(probes.mean))[columns][np.argsort(-before[:, columns].std(axis=0))]
        picks = order[: len(order) // 2 + 2 : len(order) // 6 + 1][: _SHOWN // len(groups)].tolist()
        chosen, owners = chosen + picks, owners + [owner] * len(picks)
    forecast = probes.mean[chosen] + attempt.forecast @ probes.modes[chosen].T
    before, truth = before[:, chosen], truth[:, chosen]
    guesses = (before[-1], before.mean(axis=0))
    naive = min(guesses, key=lambda guess: np.sum(((truth - guess) / curves.sizes[owners]) ** 2))
    if pattern is not None:
        share = pattern[probes.unknowns[chosen]]
    else:
        # The error is taken to lie where the variance does.
        own = Norms.of(problem).distances(
            attempt.truth.coefficients - attempt.truth.coefficients.mean(axis=0)
        )
        share = truth.var(axis=0) / np.maximum(own.mean(axis=0)[owners], 1e-300)
    deviation = (curves.deviation_at(attempt.leads) * curves.sizes)[:, owners] * np.sqrt(share)
    ahead = slice(None, None, len(truth) // _MOST_TIMES + 1)
    past = np.arange(len(before))[::-1][: len(truth)][ahead][::-1]
    labels = tuple(
        f"{curves.names[owner]} [{unknown}]"
        for owner, unknown in zip(owners, probes.unknowns[chosen], strict=True)
    )
    times = np.concatenate([attempt.before.times[past], attempt.truth.times[ahead]])
    shown = np.vstack([before[past], truth[ahead]])
    return Showcase(labels, times, shown, len(past), forecast[ahead], naive, deviation[ahead])
