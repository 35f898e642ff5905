"""What training lowers: a loss on the forecasts of many windows."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.errors import InputError, first_line
from ddvms_jax.solve.rule import typical
from ddvms_jax.training.targets import Paths, Targets

Path = Float[AnyArray, "times r"]
Loss = Callable[[Path, Path], Any]
PerGroup = Float[AnyArray, " groups"]

#: Below this share of the given model's loss, the objective is no longer its logarithm.
_LINEAR_BELOW = 1e-14


def square_error(path: Path, truth: Path) -> Float[Array, ""]:
    return jnp.mean(jnp.sum((path - truth) ** 2, axis=1))


class Measures(NamedTuple):
    """For each group of windows: the loss, that of a perfect forecast, and the RMS error."""

    losses: PerGroup
    perfect: PerGroup
    errors: PerGroup


@final
class WindowLoss(eqx.Module):
    """Each group's loss counts from its floor, in units in which that of the given dynamics is 1.

    So near and far forecasts count alike, and neither the size nor the sign of a loss matters.
    """

    groups: list[Targets]
    loss: Loss
    floors: PerGroup
    units: PerGroup
    given: Measures

    @classmethod
    def of(cls, dynamics: Simulator, groups: list[Targets], loss: Loss) -> "WindowLoss":
        groups = jax.device_put(groups)
        losses, perfect, _ = given = _measure(groups, loss, dynamics)
        losses = np.where(np.isfinite(losses), losses, 1.0)
        gaps = losses - perfect
        units = np.where(np.isfinite(gaps) & (gaps > 0), gaps, np.abs(losses) + (losses == 0))
        return cls(groups, loss, losses - units, units, given)

    def measure(self, dynamics: Simulator) -> Measures:
        return _measure(self.groups, self.loss, dynamics)

    def value(self, losses: PerGroup) -> Float[Array, ""]:
        """Like a logarithm, so that steps do not shrink with the loss, but defined at any sign."""
        value = jnp.arcsinh(jnp.mean((losses - self.floors) / self.units) / _LINEAR_BELOW)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def score(self, dynamics: Simulator) -> float:
        """The value for these dynamics: inf if they blow up."""
        return float(self.value(self.measure(dynamics).losses))

    def error_ratio(self, dynamics: Simulator) -> float:
        """Their RMS error over that of the given dynamics."""
        with np.errstate(all="ignore"):
            return float(typical(np.divide(self.measure(dynamics).errors, self.given.errors)))

    def __call__(self, dynamics: Simulator) -> tuple[Float[Array, ""], Float[Array, " misses"]]:
        """The value, and the misses, whose squares add up to about 1 for the given dynamics."""
        losses, misses = [], []
        for group, size in zip(self.groups, self.given.errors, strict=True):
            pairs = group.forecast(dynamics)
            losses.append(_mean_loss(self.loss, pairs))
            miss = jnp.concatenate([jnp.ravel(paths - truth) for paths, truth in pairs])
            misses.append(miss / (size * np.sqrt(len(miss))))
        return self.value(jnp.stack(losses)), jnp.concatenate(misses)


def _mean_loss(loss: Loss, pairs: list[tuple[Paths, Paths]]) -> Float[Array, ""]:
    """A window counts by its number of times. One that blows up gives NaN, whatever the loss."""
    total = sum(jax.vmap(loss)(paths, truth).sum() * truth.shape[1] for paths, truth in pairs)
    finite = jnp.array([jnp.isfinite(paths).all() for paths, _ in pairs]).all()
    return jnp.where(finite, total / sum(truth[..., 0].size for _, truth in pairs), jnp.nan)


def _measure(groups: list[Targets], loss: Loss, dynamics: Simulator) -> Measures:
    table = np.asarray(_tabulate(groups, loss, dynamics))
    return Measures(*np.where(np.isnan(table), np.inf, table).T)


@eqx.filter_jit
def _tabulate(groups: list[Targets], loss: Loss, dynamics: Simulator) -> Float[Array, "groups 3"]:
    rows = []
    for pairs in (group.forecast(dynamics) for group in groups):
        perfect = _mean_loss(loss, [(truth, truth) for _, truth in pairs])
        rows.append([_mean_loss(loss, pairs), perfect, jnp.sqrt(_mean_loss(square_error, pairs))])
    return jnp.array(rows)


def check_loss(loss: Any, coefficients: Float[np.ndarray, "times r"]) -> None:
    """Refuse a function that cannot be a loss on windows of these coefficients."""
    advice = "Give a function loss(path, truth), written with jax.numpy, for any number of times."
    truth = jnp.asarray(coefficients[1:])
    try:
        value = jax.jit(lambda path: jnp.asarray(loss(path, truth)))(coefficients[:-1])
        jax.eval_shape(lambda path: loss(path, path), truth[::2])
    except Exception as error:
        raise InputError(f"The loss failed: {first_line(error)}. {advice}") from error
    if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
        raise InputError(f"The loss gave {value.dtype} of shape {value.shape}. Return one float.")
    if not np.isfinite(value):
        raise InputError(f"The loss is {value} for a path near the data. Keep it finite there.")
