"""The members of an ensemble around a forecast."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.stochastic.ensemble import Draws, Ensemble, Origin, Paths, Run
from ddvms_jax.dynamics.stochastic.perturbations import Perturbations
from ddvms_jax.errors import DivergenceError, InputError
from ddvms_jax.rom.driving import sampled
from ddvms_jax.rom.trust import Trust

Seed = int | jax.Array

#: The mean of so many has 1.5 % more error than that of endlessly many.
MEMBERS = 32
#: As a fraction of the data's spread: a drift that is small enough to act linearly.
_SLIGHT = 1e-7


class Members:
    """Of one `Forecast`. Paths are at the times of its grid."""

    def __init__(self, forecast: Any) -> None:
        self._forecast, self._rom = forecast, forecast.rom
        if self._rom.perturbations is None:
            raise InputError(
                "This model is from a file of an older release, which kept nothing to draw members "
                "from. Fit it again."
            )
        self._own: Perturbations = self._rom.perturbations
        if forecast.start.doubt is not None:
            self._own = replace(self._own, sensors=forecast.start.doubt)

    def drawn(self, count: int, seed: Seed, paired: bool = False) -> Paths:
        self._check_size(count)
        size = self._own.size if self._own.scored else self._calibrated_size()
        sensors = self._forecast.start.ending.noise_left
        paths, restarts = self._run(np.full(count, size), sensors, _entropy(seed), paired)
        if restarts.any():
            self._rom.range.report_restarts(int(np.count_nonzero(restarts)), count)
        return paths

    def states(
        self, paths: Paths, seed: Seed, index: int, rows: slice
    ) -> Float[np.ndarray, "times *field"]:
        """Of one of the members that were `drawn` from this seed.

        Nothing shows how the misses of filled values move or hang together. So each member has a
        fixed miss of its own at each unknown.
        """
        states = self._forecast.expanded(paths[:, index], rows)
        if self._filled is not None:
            random = np.random.default_rng(
                np.random.SeedSequence(_entropy(seed), spawn_key=[index])
            )
            states = states + self._filled * random.standard_normal(len(self._filled))
        return np.asarray(self._rom.basis.as_fields(states))

    @cached_property
    def _filled(self) -> Float[np.ndarray, " unknowns"] | None:
        """The standard deviation that gaps in the training data add, placed as in the band."""
        trust = self._rom.seal.trust
        if not isinstance(trust, Trust) or trust.curves.filled is None or trust.pattern is None:
            return None
        deviations, norms = np.zeros(len(trust.pattern)), trust.curves.filled * trust.curves.sizes
        for own, norm in zip(unknowns_of(self._rom), norms, strict=True):
            deviations[own] = norm * np.sqrt(
                trust.pattern[own] / (trust.pattern[own].sum() + 1e-300)
            )
        return deviations

    def guessing(self) -> Paths:
        """They differ only by what a longer history would have shown.

        No back-test calibrates their spread, so there are more of them.
        """
        self._check_size(2 * MEMBERS)
        return self._run(np.zeros(2 * MEMBERS), self._forecast.start.excess, paired=False).paths

    def _calibrated_size(self) -> float:
        """That at which the drifts give the expected error, less what the modes miss."""
        trust, forecast, own = self._rom.seal.trust, self._forecast, self._own
        if not (isinstance(trust, Trust) and own.drifts.any()):
            return own.size
        slight = _SLIGHT * np.linalg.norm(own.scale) / np.linalg.norm(own.drifts)
        leads = forecast.grid - forecast.grid[0]
        tested = slice(max(int(np.searchsorted(leads, trust.tested, "right")), 2))
        paths = self._run(np.full(MEMBERS, slight), None).paths[tested]
        apart = (paths - paths.mean(axis=1, keepdims=True)).reshape(-1, self._rom.r)
        found = trust.curves.overall(self._norms(apart.T @ apart / len(apart)) / trust.curves.sizes)
        expected = trust.curves.overall(np.hypot(*trust.curves.parts_at(leads[tested])[1:]))
        return float(slight * np.sqrt(np.mean(expected**2)) / found) if found > 0 else 0.0

    def _norms(self, covariance: Float[np.ndarray, "r r"]) -> Float[np.ndarray, " quantities"]:
        modes = np.asarray(self._rom.basis.modes)
        variances = np.sum(modes @ covariance * modes, axis=1).clip(0)
        return np.sqrt([variances[own].sum() for own in unknowns_of(self._rom)])

    def _run(
        self, sizes: np.ndarray, sensors: float | None, seed: Any = 0, paired: bool = True
    ) -> Run:
        forecast, own = self._forecast, self._own
        ensemble, history = Ensemble(forecast.dynamics, own), forecast.start.ending.history
        steps = ensemble.steps(forecast.grid)
        origin = Origin(history, sensors, sampled(forecast.signal, steps), self._extent)
        return ensemble.run([origin], sizes, steps, Draws(np.random.default_rng(seed), paired))

    @cached_property
    def _extent(self) -> float:
        """Unless the data is steady, it may go as far as the model's own path does."""
        if self._own.steady:
            return 0.0
        try:
            return float(np.linalg.norm(self._forecast.own_path - self._own.centre, axis=1).max())
        except DivergenceError:
            return 0.0

    def _check_size(self, count: int) -> None:
        shape = (len(self._forecast.grid), max(count, MEMBERS), self._rom.r)
        check_size(shape, "The ensemble's coefficients", "Ask for fewer members or times")


def _entropy(seed: Seed) -> int | list[int]:
    """A whole number, or the words of one JAX key, of the new kind or the old."""
    if isinstance(seed, jax.Array | np.ndarray):
        is_key = jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        words = np.asarray(jax.random.key_data(seed) if is_key else seed)
        if words.ndim == 1 and words.dtype == np.uint32:
            return words.tolist()
        seed = words.item() if words.ndim == 0 else seed
    return checks.whole_number(seed, "seed, unless it is one JAX key,", minimum=0)


def unknowns_of(rom: Any) -> list[np.ndarray]:
    """Those of each quantity that the model has an expected error for."""
    quantities = rom.basis.variables.quantities(len(rom.basis.mean))
    return [quantities[name].ravel() for name in rom.seal.trust.curves.names]
