"""Lags of any shape as one of a few, so that a search compiles few loops.

The padding has zero weights. A loop takes about as long to compile as five recipes take to run.
"""

from dataclasses import replace
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.memory.nonlinear import Nonlinearity, Products, Sigmoids
from ddvms_jax.dynamics.memory.regressed import Lagged
from ddvms_jax.dynamics.monomials import Monomials

#: The values in the state, and the curved features. Anything larger runs for longer than it
#: compiles, and keeps its own shape.
_SHAPES = ((32, 64), (128, 256), (128, 512), (512, 512))
#: With fewer steps than this in all its windows, a forecast is too quick for the first to pay.
_FEW_STEPS = 3000
_ARGUMENTS, _DEGREE = 16, 5


@final
class _TabledProducts(eqx.Module):
    """Each feature is the product of some of (1, z), which a column of the table names."""

    table: Int[AnyArray, "degree features"]
    lowest: Float[AnyArray, " arguments"]
    highest: Float[AnyArray, " arguments"]

    def __call__(self, z: Float[Array, " arguments"]) -> Float[Array, " features"]:
        # The barrier keeps XLA from computing z again for every product.
        held = jax.lax.optimization_barrier(jnp.append(1, jnp.clip(z, self.lowest, self.highest)))
        first, *rest = (held.at[row].get(mode="promise_in_bounds") for row in self.table)
        for factor in rest:
            first *= factor
        return first


@final
class _Units(eqx.Module):
    """Sigmoids whose inner weights have gone into the projection."""

    def __call__(self, z: Float[Array, " units"]) -> Float[Array, " units"]:
        return z * jax.lax.rsqrt(z * z + 1)


def pad_lags(lags: Lagged, columns: int, steps: int) -> Lagged:
    """A map that gives the same forecasts from a longer window. `columns` are those of a sample."""
    (linear, arguments), r = lags.projection.shape, lags.weights.shape[1]
    curved = lags.nonlinearity(np.zeros((1, arguments))).shape[1]
    shapes = _SHAPES[1:] if steps < _FEW_STEPS else _SHAPES
    fitting = (x for x in shapes if lags.length * columns <= x[0] and curved <= x[1])
    size, features = next(fitting, (lags.length * columns, curved))
    earlier = (size // columns - lags.length) * columns
    projection, nonlinearity = _pad_curve(np.asarray(lags.projection), lags.nonlinearity, features)
    blocks = np.asarray(lags.weights).reshape(-1, linear + curved, r)
    weights = np.pad(blocks, ((0, 0), (earlier, features - curved), (0, 0))).reshape(-1, r)
    projection = np.pad(projection, ((earlier, 0), (0, 0)))
    return replace(
        lags,
        length=size // columns,
        projection=projection,
        nonlinearity=nonlinearity,
        weights=weights,
    )


def _pad_curve(projection: np.ndarray, curve: Nonlinearity, features: int) -> tuple:
    if isinstance(curve, Sigmoids):
        # The last of the linear features is 1, and so takes the biases.
        inner = np.column_stack([projection, np.eye(len(projection))[-1]]) @ curve.inner
        return np.pad(inner, ((0, 0), (0, features - inner.shape[1]))), _Units()
    more = max(_ARGUMENTS - projection.shape[1], 0)
    table, bounds = np.zeros((_DEGREE, features), np.int32), np.zeros((2, projection.shape[1]))
    if isinstance(curve, Products):
        factors = Monomials(2, curve.degree).factors(projection.shape[1]).T
        table = np.pad(
            factors, ((0, max(_DEGREE - len(factors), 0)), (0, features - factors.shape[1]))
        )
        bounds = np.array([curve.lowest, curve.highest])
    widen = ((0, 0), (0, more))
    return np.pad(projection, widen), _TabledProducts(table, *np.pad(bounds, widen))
