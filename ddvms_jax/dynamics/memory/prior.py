"""What came before a history that is shorter than a model's memory, as far as the data can say."""

from typing import final

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, namespace, on_host
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.memory.samples import flattened
from ddvms_jax.dynamics.simulator import Window


@final
class WindowPrior(Storable, eqx.Module, tag="WindowPrior"):
    """Windows as a normal distribution, with the latest sample first.

    `root` is the Cholesky factor of their covariance. In that order, its leading block belongs to
    the samples that are known, however many they are.
    """

    mean: Float[AnyArray, "length columns"]
    root: Float[AnyArray, "values values"]

    def completed(self, recent: Float[AnyArray, "known columns"]) -> Window:
        """With the likeliest earlier samples."""
        xp, (length, columns) = namespace(recent, self.root), self.mean.shape
        if (known := len(recent)) >= length:
            return recent[-length:]
        solve = (scipy if xp is np else jax.scipy).linalg.solve_triangular
        count, surprise = known * columns, flattened(recent[::-1] - self.mean[:known])
        causes = solve(self.root[:count, :count], surprise, lower=True, check_finite=False)
        earlier = self.mean[known:] + (self.root[count:, :count] @ causes).reshape(-1, columns)
        return xp.concatenate([earlier[::-1], recent])

    def deviations(
        self, known: int, measured: Float[AnyArray, " columns"], white: Window
    ) -> Window:
        """Of true windows from the completed one, given standard normal numbers.

        The samples that are known are off by the noise with which they were `measured`.
        """
        guessed = len(self.mean) - known
        root = on_host(self.root)[known * len(measured) :, known * len(measured) :]
        earlier = (flattened(white[:, :guessed]) @ root.T).reshape(white[:, :guessed].shape)
        parts = [earlier[:, ::-1], measured * white[:, guessed:]]
        return namespace(*parts).concatenate(parts, axis=1)
