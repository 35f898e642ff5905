"""The members of an ensemble around a forecast."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import AnyArray, is_traced, namespace, on_host
from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.origins import note_origin
from ddvms_jax.dynamics.stochastic.batches import Paths
from ddvms_jax.dynamics.stochastic.draws import Draws, Purpose, Seed, key_words
from ddvms_jax.dynamics.stochastic.ensemble import Departure, Ensemble, MemberPaths
from ddvms_jax.dynamics.stochastic.perturbations import Perturbations
from ddvms_jax.errors import InputError
from ddvms_jax.precision import detach
from ddvms_jax.rom.driving import sample_signal
from ddvms_jax.rom.paths import is_bounded
from ddvms_jax.rom.trust import NOTHING, Trust

#: The mean of so many has 1.5 % more error than that of endlessly many.
MEMBERS = 32
#: As a fraction of the data's spread: a drift that is small enough to act linearly, and yet stands
#: clear of round-off, in double and in single precision.
_SLIGHT, _SLIGHT_IN_SINGLE = 1e-7, 1e-4


class Members:
    """Of one `Forecast`. Paths are at the times of its grid. JAX can trace all of this.

    Their spread draws on the back-tests even if the weights were changed since, so that members
    are smooth functions of the weights.
    """

    def __init__(self, forecast: Any) -> None:
        self._forecast, self._rom, self._trust = forecast, forecast.rom, forecast.rom.seal.trust
        if self._rom.perturbations is None:
            raise InputError(
                "This model is from a file of an older release, which kept nothing to draw members "
                "from. Fit it again."
            )
        self._random: Perturbations = detach(self._rom.perturbations)
        if forecast.start.doubt is not None:
            self._random = replace(self._random, sensors=self._rom.cast(forecast.start.doubt))

    def sample(self, count: int, seed: Seed) -> Float[AnyArray, "members times *field"]:
        """The full states of so many members."""
        basis, times = self._rom.basis, len(self._forecast.times)
        shape = (checks.whole_number(count, "members"), times, *basis.field_shape)
        check_size(shape, "The ensemble", "Ask for less, or stream it with ddvms predict --members")
        paths = self.draw(count, seed)
        if is_traced(paths, self._rom.coordinates):
            return self.states(paths, seed, np.arange(count), slice(None))
        # One at a time, so that little is held beside the result.
        states = np.empty((count, times, *basis.layout.shape), basis.field_dtype)
        note_origin(states, basis.sources)
        for index in range(count):
            states[index] = self.states(paths, seed, index, slice(None))
        return states

    def draw(self, count: int, seed: Seed, paired: bool = False) -> Paths:
        """The coefficients of so many members."""
        self._check_size(count)
        draws = Draws(key_words(seed), paired)
        size = self._random.size if self._random.scored else self._calibrate_size()
        noise_left = self._forecast.start.ending.noise_left
        paths, restarts = self._run(size * np.ones(count), noise_left, draws)
        if not is_traced(restarts) and restarts.any():
            self._rom.range.report_restarts(int(np.count_nonzero(restarts)), count)
        return paths

    def draw_guesses(self) -> Paths:
        """Members that differ only by what a longer history would have shown.

        No back-test calibrates their spread, so there are more of them.
        """
        self._check_size(2 * MEMBERS)
        return self._run(np.zeros(2 * MEMBERS), self._forecast.start.excess, Draws(0)).paths

    def states(
        self, paths: Paths, seed: Seed, index: int | Int[np.ndarray, " some"], rows: slice
    ) -> Float[AnyArray, "..."]:
        """Of one or some of the members that were drawn from this seed.

        Nothing shows how the misses of filled values move or hang together. So each member has a
        fixed miss of its own at each unknown.
        """
        states = self._forecast.decode(paths.swapaxes(0, 1)[index], rows)
        if self._filled is not None:
            white = Draws(seed).normal(Purpose.FILLED, np.ravel(index), len(self._filled))
            states = states + self._filled * white.reshape(*np.shape(index), 1, -1)
        return on_host(self._rom.basis.as_fields(states))

    @cached_property
    def _filled(self) -> Float[np.ndarray, " unknowns"] | None:
        """The standard deviation that gaps in the training data add, placed as in the band."""
        trust = self._trust
        if not isinstance(trust, Trust) or trust.curves.filled is None or trust.pattern is None:
            return None
        deviations, norms = np.zeros(len(trust.pattern)), trust.curves.filled * trust.curves.sizes
        for unknowns, norm in zip(unknowns_of(self._rom), norms, strict=True):
            shares = trust.pattern[unknowns]
            deviations[unknowns] = norm * np.sqrt(shares / (shares.sum() + 1e-300))
        return self._rom.cast(deviations)

    def _calibrate_size(self) -> Any:
        """The size at which the drifts give the expected error, less what the modes miss."""
        trust, grid, random = self._trust, self._forecast.grid, self._random
        may_drift = is_traced(random.drifts) or np.asarray(random.drifts).any()
        if not (isinstance(trust, Trust) and may_drift):
            return random.size
        small = _SLIGHT if self._rom.dtype == np.float64 else _SLIGHT_IN_SINGLE
        slight = small * _root_of_ratio((random.scale**2).sum(), (random.drifts**2).sum())
        leads = grid - grid[0]
        tested = slice(max(int(np.searchsorted(leads, trust.tested, "right")), 2))
        paths = self._run(slight * np.ones(MEMBERS), None, Draws(0, paired=True)).paths[tested]
        apart = (paths - paths.mean(axis=1, keepdims=True)).reshape(-1, self._rom.r)
        found = (apart.T @ apart / len(apart) * self._relative_metric()).sum()
        expected = trust.curves.overall(np.hypot(*trust.curves.parts_at(leads[tested])[1:]))
        return slight * _root_of_ratio(float(np.mean(expected**2)), found)

    def _relative_metric(self) -> Float[AnyArray, "r r"]:
        """The matrix that gives the squared relative error of a change to the coefficients."""
        sizes, modes = self._trust.curves.sizes, self._rom.basis.modes
        alive, weights = sizes > NOTHING * sizes.max(), np.zeros(len(modes))
        for unknowns, size, counts in zip(unknowns_of(self._rom), sizes, alive, strict=True):
            weights[unknowns] = 1 / (size * np.sqrt(alive.sum())) if counts else 0
        weighted = self._rom.cast(weights)[:, None] * modes
        return on_host(weighted.T @ weighted)

    def _run(self, sizes: AnyArray, noise_left: float | None, draws: Draws) -> MemberPaths:
        forecast = self._forecast
        ensemble = Ensemble(forecast.dynamics, self._random)
        steps = ensemble.steps(forecast.grid)
        inputs = self._rom.cast(sample_signal(forecast.signal, steps))
        origin = Departure(forecast.history, noise_left, inputs, self._extent)
        return ensemble.run([origin], sizes, steps, draws)

    @cached_property
    def _extent(self) -> Any:
        """Unless the data is steady, members may go as far as the model's own path does."""
        if self._random.steady:
            return 0.0
        path, grid = self._forecast.free_path, self._forecast.grid
        xp, bounded = namespace(path), is_bounded(self._rom, path, path[0], grid - grid[0]).all()
        apart = xp.where(bounded, path - self._random.centre, 0)
        return _root_of_ratio((apart**2).sum(axis=1).max(), 1.0)

    def _check_size(self, count: int) -> None:
        shape = (len(self._forecast.grid), max(count, MEMBERS), self._rom.r)
        check_size(shape, "The ensemble's coefficients", "Ask for fewer members or times")


def _root_of_ratio(above: Any, below: Any) -> Any:
    """sqrt(above / below), or zero if either is. Its derivatives are finite there too."""
    xp, positive = namespace(above, below), (above > 0) & (below > 0)
    return xp.where(
        positive, xp.sqrt(xp.where(positive, above, 1) / xp.where(positive, below, 1)), 0
    )


def unknowns_of(rom: Any) -> list[np.ndarray]:
    """Those of each quantity that the model has an expected error for."""
    quantities = rom.basis.variables.quantities(len(rom.basis.mean))
    return [quantities[name].ravel() for name in rom.seal.trust.curves.names]
