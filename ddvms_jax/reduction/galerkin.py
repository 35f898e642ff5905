"""Galerkin projection of a black-box system. A quadratic one is recovered by polarisation."""

from collections.abc import Callable
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.checks import finite_array, real_array
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.errors import InputError, first_line
from ddvms_jax.placement import as_the_caller
from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.inner_product import as_inner_product
from ddvms_jax.reduction.systems import Assembled, as_system

State = Float[np.ndarray, " unknowns"]
Rates = Float[np.ndarray, " r"]

#: A search holds about so many, in the modes of each fold and in the layout of its stepper.
_COPIES = 16


class ProjectedSystem:
    """A system's right-hand side, as the rate of change of the coefficients in a basis."""

    def __init__(self, system: Any, basis: Basis) -> None:
        self.system, self._shape = as_system(system), basis.field_shape
        self.modes, self.mean = np.asarray(basis.modes), np.asarray(basis.mean)
        self._bilinear = getattr(self.system, "bilinear", None)
        self.pointwise = self.system.pointwise if isinstance(self.system, Assembled) else None
        self._missing = basis.missing
        self._precision = np.finfo(float).eps
        mass, duals = as_inner_product(self.system.mass, self._shape), np.asarray(basis.duals)
        # d/dt (duals' u) = duals' M^-1 f. When the basis is orthonormal in M, that is modes' f.
        in_mass = np.abs(mass(self.modes) - duals).max() <= 1e-10 * np.abs(duals).max()
        self.tests = np.ascontiguousarray((self.modes if in_mass else mass.solve(duals)).T)

    @property
    def round_off(self) -> float:
        """The relative error of the system's arithmetic, as far as its results have shown."""
        return max(1e-7, 1e4 * self._precision)

    def rate(self, u: State) -> Rates:
        """NaN where the right-hand side has no value."""
        return self._tested(self.system.residual, u)

    def rate_at(self, a: Rates) -> Rates:
        return self.rate(self.mean + self.modes @ a)

    def pointwise_problem(self) -> tuple[Callable[[State], State], State, np.ndarray, np.ndarray]:
        """g, the mean, the modes, and the test functions that g is projected on."""
        return partial(self._called, self.pointwise), self.mean, self.modes, self.tests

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
        return finite_array(self.tests @ matrix, "the input matrix").reshape(len(self.tests), -1)

    def operators(self, amplitude: float) -> Operators | None:
        """c, A and B, or None if the system is not quadratic.

        `amplitude` is a typical size of the coefficients: probes are that large.
        """
        if not self._is_quadratic(amplitude):
            return None
        r = self.modes.shape[1]
        check_size((_COPIES, r, r, r), "The quadratic operator and its copies", "Lower r")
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
        points = self._fresh_points(amplitude)
        actual = np.array([self.rate_at(a) for a in points])
        size = max(np.abs(actual).max(), amplitude * np.abs(operators.linear).max())
        if (miss := np.abs(actual - operators.rates(points)).max() / (size or 1)) <= self.round_off:
            return operators
        if self._bilinear is None:
            return None
        raise InputError(
            f"The system's `bilinear` is not its quadratic term: with it, the right-hand side is "
            f"missed by {miss:.1e}, relative. Correct it, or leave it out."
        )

    def _fresh_points(self, amplitude: float) -> Float[np.ndarray, "points r"]:
        r = self.modes.shape[1]
        return amplitude / np.sqrt(r) * np.random.default_rng(0).standard_normal((4, r))

    def _is_quadratic(self, amplitude: float) -> bool:
        """Along any line, a quadratic has no third difference."""
        first, *others = self._fresh_points(amplitude)
        lines = np.array([[self.rate_at(first + s * a) for s in (-1, 0, 1, 2)] for a in others])
        with np.errstate(all="ignore"):
            third = np.abs(np.diff(lines, 3, axis=1)).max()
        return bool(np.isfinite(third) and third <= 8 * self.round_off * np.abs(lines).max())

    def _tested(self, function: Callable[..., Any], *states: State) -> Rates:
        with np.errstate(all="ignore"):
            return self.tests @ self._called(function, *states)

    def _called(self, function: Any, *states: State) -> State:
        # Copies, because a user's function may write into its argument.
        copies = [np.array(u).reshape(self._shape) for u in states]
        if self._missing is not None:
            copies = [np.where(self._missing.reshape(self._shape), 0, u) for u in copies]
        try:
            with np.errstate(all="ignore"), as_the_caller():
                value = np.asarray(function(*copies))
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
        if not np.isfinite(value).all():
            value = value.real
        rates = real_array(value, "the right-hand side's result").ravel()
        return rates if self._missing is None else np.where(self._missing, 0, rates)
