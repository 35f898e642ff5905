"""Where in the field a back-test went wrong, and how it looked at a few unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.rows import interpolate_rows, spread_rows
from ddvms_jax.reduction.norms import Norms, find_intervals
from ddvms_jax.reduction.probes import Probes
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.rom.trust import Curves, Showcase
from ddvms_jax.search.constants import ORIGINS
from ddvms_jax.trust.attempts import Attempt

#: Errors will not fall just where they fell before, so this share is spread evenly.
_EVEN = 0.25
_SHOWN, _MOST_TIMES, _PLACED = 3, 600, 16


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
        flat = unknowns.ravel()
        even = present[flat] / max(present[flat].sum(), 1)
        seen = pattern[flat] / pattern[flat].sum() if pattern[flat].any() else even
        pattern[flat] = _EVEN * even + (1 - _EVEN) * seen
    return pattern


@dataclass(frozen=True, eq=False)
class Shown:
    """For each variable, the probes that vary most. With no probes, the leading coefficients."""

    probes: Probes
    chosen: list[int]
    owners: list[int]

    @classmethod
    def of(cls, problem: ReducedProblem) -> Self:
        width, probes = problem.width, problem.probes
        if probes is None:
            probes = Probes(np.arange(width), np.zeros(width), np.eye(width), ())
        run = problem.wide_runs[0]
        covariance = np.cov(run.coefficients, rowvar=False).reshape(width, width)
        variances = np.sum(probes.modes @ covariance * probes.modes, axis=1)
        if problem.travel is not None:  # where the features pass in the first back-test
            late = run.placed().tail(ORIGINS[0]).coefficients[:_MOST_TIMES]
            variances = problem.travel.coordinates.at_unknowns(probes.unknowns).decode(late).var(0)
        chosen: list[int] = []
        owners: list[int] = []
        groups = [quantity.columns for quantity in probes.quantities][:_SHOWN] or [slice(problem.r)]
        for owner, columns in enumerate(groups):
            order = np.arange(len(probes.mean))[columns][np.argsort(-variances[columns])]
            picks = order[: len(order) // 2 + 2 : len(order) // 6 + 1][: _SHOWN // len(groups)]
            chosen, owners = chosen + picks.tolist(), owners + [owner] * len(picks)
        return cls(probes, chosen, owners)

    @property
    def labels(self) -> tuple[str, ...]:
        names = [quantity.name for quantity in self.probes.quantities] or ["state"]
        pairs = zip(self.owners, self.probes.unknowns[self.chosen], strict=True)
        return tuple(f"{names[owner]} [{unknown}]" for owner, unknown in pairs)

    def of_coefficients(self, a: np.ndarray) -> Float[np.ndarray, "*batch shown"]:
        """Of as many modes as `a` has."""
        modes = self.probes.modes[self.chosen, : a.shape[-1]]
        return self.probes.mean[self.chosen] + a @ modes.T


def showcase(
    problem: ReducedProblem,
    attempt: Attempt,
    curves: Curves,
    pattern: np.ndarray | None,
    members: Sequence[np.ndarray] = (),
) -> Showcase:
    shown = Shown.of(problem)
    probes, chosen, owners = shown.probes, shown.chosen, shown.owners

    def values(run: Run) -> np.ndarray:
        beyond = 0 if run.beyond is None or pattern is None else run.beyond[:, chosen]
        return along(run, run.coefficients) + beyond

    def along(run: Run, guess: np.ndarray) -> np.ndarray:
        if (travel := problem.travel) is None:
            return shown.of_coefficients(guess)
        a = run.placed().coefficients + travel.add_up(
            guess - run.coefficients, find_intervals(run.times)
        )
        return np.asarray(travel.coordinates.at_unknowns(probes.unknowns[chosen]).decode(a))

    before, truth = values(attempt.before), values(attempt.truth)
    guesses = (before[-1], before.mean(axis=0))
    naive = min(guesses, key=lambda guess: np.sum(((truth - guess) / curves.sizes[owners]) ** 2))
    if pattern is not None and problem.travel is not None:
        sizes = np.linalg.norm(curves.deviation_at(attempt.leads, 0.9) * curves.sizes, axis=1)
        a = attempt.truth.placed().coefficients
        share = _place_at(problem, pattern, a, sizes, probes.unknowns[chosen])
    elif pattern is not None:
        share = pattern[probes.unknowns[chosen]]
    else:
        # The error is taken to lie where the variance does.
        distances = Norms.of(problem).distances(
            attempt.truth.coefficients - attempt.truth.coefficients.mean(axis=0)
        )
        share = truth.var(axis=0) / np.maximum(distances.mean(axis=0)[owners], 1e-300)
    deviation = (curves.deviation_at(attempt.leads, 0.9) * curves.sizes)[:, owners] * np.sqrt(share)
    ahead = slice(None, None, len(truth) // _MOST_TIMES + 1)
    past = np.arange(len(before))[::-1][: len(truth)][ahead][::-1]
    times = np.concatenate([attempt.before.times[past], attempt.truth.times[ahead]])
    forecast = along(attempt.truth, attempt.forecast)[ahead]
    fan = np.stack([along(attempt.truth, x)[ahead] for x in members], axis=1) if members else None
    data = np.vstack([before[past], truth[ahead]])
    return Showcase(shown.labels, times, data, len(past), forecast, naive, deviation[ahead], fan)


def _place_at(
    problem: ReducedProblem,
    pattern: np.ndarray,
    a: np.ndarray,
    sizes: np.ndarray,
    unknowns: np.ndarray,
) -> Float[np.ndarray, "times unknowns"]:
    """The share of these unknowns in an error that moves with the features, as in a band."""
    assert problem.travel is not None
    rows, place = spread_rows(len(a), _PLACED), problem.travel.coordinates.place_errors
    shares = [place(pattern, a[[k]], sizes[[k]], np.zeros(1))[0, unknowns] for k in rows]
    return interpolate_rows(len(a), rows, np.array(shares))
