"""What came before a history that is shorter than a model's memory, as far as the data can say."""

from typing import final

import equinox as eqx
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.arrays import AnyArray, namespace
from ddvms_jax.dynamics.memory.map import Window, flattened


@final
class WindowPrior(Storable, eqx.Module):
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

    def deviations(self, known: int, members: int, random: np.random.Generator) -> Window:
        """Random draws of how far the true window lies from the completed one."""
        unknown = np.asarray(self.root)[:, known * self.mean.shape[1] :]
        draws = random.standard_normal((members, unknown.shape[1])) @ unknown.T
        return draws.reshape(members, *self.mean.shape)[:, ::-1]
