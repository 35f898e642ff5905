"""The terms of standard closures that are no polynomials."""

from typing import final

import jax.numpy as jnp
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients, Matrix
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.term import UNDRIVEN, Drive, Needs, Term


@final
class Smagorinsky(Term, tag="Smagorinsky"):
    """-sqrt(a' S a) S a: a viscosity in proportion to the root mean square of the gradient."""

    diffusion: Matrix

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        diffused = self.diffusion @ a
        # The root has no slope at zero.
        return -jnp.sqrt(jnp.abs(a @ diffused) + 1e-30) * diffused


@final
class LeastSquares(Term, tag="LeastSquares"):
    """What a least-squares Petrov-Galerkin `step` adds to the Galerkin rate.

    Its rate minimises the residual of a linearised backward Euler step, in all the modes of `wide`.
    """

    wide: Model
    step: Float[AnyArray, ""]

    @property
    def needs(self) -> Needs:
        return self.wide.needs

    def __call__(self, a: Coefficients, drive: Drive = UNDRIVEN) -> Coefficients:
        r, padded = len(a), jnp.pad(a, (0, self.wide.r - len(a)))[None]
        drive = Drive(*(x if x is None else x[None] for x in drive))
        rates, slopes = self.wide.rates(padded, drive)[0], self.wide.jacobians(padded, drive)[0]
        tests = jnp.eye(self.wide.r, r, dtype=a.dtype) - self.step * slopes[:, :r]
        return jnp.linalg.solve(tests.T @ tests, tests.T @ rates) - rates[:r]
