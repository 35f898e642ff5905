"""Galerkin projection of a black-box quadratic system, by polarisation."""

from collections.abc import Callable
from itertools import combinations, product
from typing import Any

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.checks import finite_array
from ddvms_jax.data.files import check_size, first_line
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.errors import InputError
from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.inner_product import as_inner_product
from ddvms_jax.reduction.systems import as_system

State = Float[np.ndarray, " unknowns"]
Rates = Float[np.ndarray, " r"]


class ProjectedSystem:
    """A system's right-hand side, as the rate of change of the coefficients in a basis."""

    def __init__(self, system: Any, basis: Basis) -> None:
        self.system, self._shape = as_system(system), basis.field_shape
        self.modes, self.mean = np.asarray(basis.modes), np.asarray(basis.mean)
        self._bilinear = getattr(self.system, "bilinear", None)
        self._precision = np.finfo(float).eps
        mass, duals = as_inner_product(self.system.mass, self._shape), np.asarray(basis.duals)
        # d/dt (duals' u) = duals' M^-1 f. When the basis is orthonormal in M, that is modes' f.
        in_mass = np.abs(mass(self.modes) - duals).max() <= 1e-10 * np.abs(duals).max()
        self._tests = np.ascontiguousarray((self.modes if in_mass else mass.solve(duals)).T)

    def rate(self, u: State) -> Rates:
        return self._tested(self.system.residual, u)

    def quadratic_part(self, u: State) -> Rates:
        if self._bilinear is not None:
            return self._tested(self._bilinear, u, u)
        return (self.rate(u) + self.rate(-u)) / 2 - self.rate(np.zeros_like(u))

    def linear_part(self, u: State) -> Rates:
        return (self.rate(u) - self.rate(-u)) / 2

    def input_matrix(self) -> Float[np.ndarray, "r inputs"] | None:
        matrix = getattr(self.system, "input_matrix", None)
        if matrix is None:
            return None
        if np.shape(matrix)[0] != len(self.mean):
            raise InputError(
                f"The input matrix has shape {np.shape(matrix)}. Give it {len(self.mean)} rows."
            )
        return finite_array(self._tests @ matrix, "the input matrix").reshape(len(self._tests), -1)

    def operators(self, amplitude: float) -> Operators:
        """c, A and B. `amplitude` is a typical size of the coefficients: probes are that large."""
        r = self.modes.shape[1]
        check_size((r, r, r), "The quadratic operator", "Lower r")
        probes = amplitude * self.modes.T.copy()
        constant = self.rate(self.mean)
        plus = np.array([self.rate(self.mean + probe) for probe in probes]).T
        minus = np.array([self.rate(self.mean - probe) for probe in probes]).T
        quadratic = np.zeros((r, r, r))
        pairs = list(product(range(r), repeat=2) if self._bilinear else combinations(range(r), 2))
        quadratic[:, range(r), range(r)] = (plus + minus) / 2 - constant[:, None]
        with progress_bar("Galerkin projection", len(pairs)) as advance:
            for j, k in pairs:
                if self._bilinear is not None:
                    quadratic[:, j, k] = self._tested(self._bilinear, probes[j], probes[k])
                else:
                    both = self.rate(self.mean + probes[j] + probes[k])
                    mixed = (both - plus[:, j] - plus[:, k] + constant) / 2
                    quadratic[:, j, k] = quadratic[:, k, j] = mixed
                advance(1)
        operators = Operators(constant, (plus - minus) / (2 * amplitude), quadratic / amplitude**2)
        if (mismatch := self.mismatch(operators, amplitude)) is not None:
            also = ", or its `bilinear` is not its quadratic term" if self._bilinear else ""
            raise InputError(
                f"The right-hand side is not quadratic in the state{also}: a quadratic misses it "
                f"by {mismatch:.1e}, relative. Lift it to quadratic form with extra variables, or "
                "pass system=None to learn a quadratic model from the snapshots."
            )
        return operators

    def mismatch(self, operators: Operators, amplitude: float) -> float | None:
        """The relative difference from `operators` at fresh points, or None if it is round-off."""
        r = self.modes.shape[1]
        points = amplitude / np.sqrt(r) * np.random.default_rng(0).standard_normal((4, r))
        actual = np.array([self.rate(self.mean + self.modes @ a) for a in points])
        difference = np.abs(actual - [operators(a) for a in points]).max()
        size = max(np.abs(actual).max(), amplitude * np.abs(operators.linear).max())
        allowed = max(1e-7, 1e4 * self._precision) * size
        return None if difference <= allowed else float(difference / size)

    def _tested(self, function: Callable[..., Any], *states: State) -> Rates:
        try:
            # Copies, because a user's function may write into its argument.
            value = np.asarray(function(*(np.array(u).reshape(self._shape) for u in states)))
        except InputError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"The right-hand side failed on a state of shape {self._shape}: "
                f"{first_line(error)}. It must take one such state and return du/dt."
            ) from error
        if value.size != len(self.mean):
            raise InputError(
                f"The right-hand side returned shape {value.shape} for a state of shape "
                f"{self._shape}. Return du/dt in the shape of the state."
            )
        if value.dtype.kind in "fc":
            self._precision = max(self._precision, np.finfo(value.dtype).eps)
        name = "the right-hand side's result (a quadratic function is finite for every state)"
        return self._tests @ finite_array(value, name).ravel()
