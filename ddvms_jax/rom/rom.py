"""A fitted reduced order model."""

import html
from collections.abc import Callable
from typing import Any, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ddvms_jax.data import checks
from ddvms_jax.data.files import PathLike, check_size
from ddvms_jax.dynamics import integrate, stepping
from ddvms_jax.dynamics.integrate import Signal
from ddvms_jax.dynamics.model import Model, Parameters
from ddvms_jax.dynamics.operators import AnyArray
from ddvms_jax.dynamics.steppers import stepper_name
from ddvms_jax.errors import DivergenceError, InputError
from ddvms_jax.reduction.basis import Basis, as_array
from ddvms_jax.rom import storage
from ddvms_jax.rom.record import Selection, Training

Inputs = Callable[[Any], Any] | Float[ArrayLike, "times *inputs"] | None

#: A state this many times larger than any in the training data has diverged.
DIVERGED = 1e4
_TRACED_STEPS = 4096


@final
class ROM(eqx.Module):
    """An immutable pytree."""

    basis: Basis
    model: Model
    stepper: diffrax.AbstractSolver = eqx.field(static=True)
    max_step: float = eqx.field(static=True)
    training: Training = eqx.field(static=True)
    selection: Selection = eqx.field(static=True)

    # By identity, so that `jax.jit(rom.integrate)` can look its compilation up.
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other

    @property
    def r(self) -> int:
        return self.model.r

    def project(self, states: Float[ArrayLike, "..."]) -> Float[AnyArray, "*batch r"]:
        """The coefficients of one state or many."""
        return self.basis.project(states)

    def reconstruct(self, coefficients: Float[ArrayLike, "*batch r"]) -> Float[AnyArray, "..."]:
        """The full states of one set of coefficients or many."""
        return self.basis.reconstruct(coefficients)

    def integrate(
        self,
        a0: Float[ArrayLike, " r"],
        times: Float[ArrayLike, " times"],
        *,
        parameters: Float[ArrayLike, "*parameters"] | None = None,
        inputs: Inputs = None,
        controller: diffrax.AbstractStepSizeController | None = None,
        max_steps: int | None = None,
    ) -> Float[Array, "times r"]:
        """The coefficients at `times`, from `a0` at `times[0]`. Works under jit, vmap and grad.

        A blow-up gives inf or NaN, and raises nothing.

        Args:
            parameters: the physical parameters, for a parametric model.
            inputs: a function t -> v that JAX can trace, or its values at `times`.
            controller: a diffrax controller, for adaptive steps with a stepper such as Tsit5.
            max_steps: the most steps, when their number is not known at compile time: with a
                controller, or when `times` is traced (default: 4096, or 4 for each time).
        """
        start = as_array(a0, "the initial coefficients")
        if start.shape != (self.r,):
            raise InputError(
                f"The initial coefficients have shape {start.shape}, not ({self.r},). Use "
                "rom.project(u0) for a full state, and jax.vmap for several."
            )
        traced = integrate.is_traced(times)
        grid: Any = jnp.asarray(times, float) if traced else checks.increasing_times(times)
        values, signal = self._parameters(parameters), self._signal(inputs, grid)
        if controller is not None:
            if not isinstance(self.stepper, diffrax.AbstractAdaptiveSolver):
                raise InputError("Adaptive steps need an error estimate. Fit with stepper='Tsit5'.")
            arguments = (values, start, grid, signal, controller, max_steps)
            return jnp.asarray(integrate.adaptive_steps(self.stepper, self.model, *arguments))
        if traced:
            most = max_steps or max(_TRACED_STEPS, 4 * len(grid))
            steps = integrate.traced_steps(grid, self.max_step, most)
        else:
            steps = stepping.subdivide(grid, self.max_step, self.r)
        forcing = None if signal is None else jax.vmap(jax.vmap(signal))(steps.sample_times())
        path = integrate.fixed_steps(self.stepper, self.model, values, start, steps, forcing)
        return jax.device_put(path) if isinstance(path, np.ndarray) else path

    def predict(
        self, u0: Float[ArrayLike, "..."], times: Float[ArrayLike, " times"], **options: Any
    ) -> Float[np.ndarray, "times *field"]:
        """The full states at `times`, from `u0` at `times[0]`. Takes the options of `integrate`.

        Raises `DivergenceError` if the model blows up.
        """
        if integrate.is_traced(self.model, u0, times, options):
            raise InputError("predict checks its result, so it cannot be traced. Use integrate.")
        grid = checks.increasing_times(times)
        shape = (len(grid), *self.basis.field_shape)
        check_size(shape, "The prediction", "Use integrate, and reconstruct a few times at once")
        a0 = self.project(checks.finite_array(u0, "the initial state"))
        if a0.ndim > 1:
            raise InputError(f"u0 has shape {np.shape(u0)}. Give one state, the one at times[0].")
        return np.asarray(self.reconstruct(checked_path(self, a0, grid, **options)))

    def save(self, path: PathLike) -> None:
        """Write a versioned HDF5 file, atomically. `load` reads it."""
        storage.write_rom(path, self)

    def __repr__(self) -> str:
        return "\n".join([self._title(), *(f"  {name:<8} {text}" for name, text in self._rows())])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (f"<tr>{cell('th', k)}{cell('td', html.escape(v))}</tr>" for k, v in self._rows())
        return f"<table><caption>{html.escape(self._title())}</caption>{''.join(rows)}</table>"

    def _title(self) -> str:
        return f"ROM with r = {self.r}, for a field of shape {self.basis.field_shape}"

    def _rows(self) -> list[tuple[str, str]]:
        stepper = f"{stepper_name(self.stepper)}, steps of at most {self.max_step:.3g}"
        window = f"t = {self.training.start:g} to {self.training.stop:g}"
        return [("trained", window), ("stepper", stepper), *self.selection.rows()]

    def _parameters(self, parameters: Any) -> Parameters:
        expected = 0 if self.model.parametric is None else len(self.model.parametric.constant)
        values = None if parameters is None else as_array(parameters, "the parameters").ravel()
        if (found := 0 if values is None else len(values)) != expected:
            raise InputError(
                f"The model takes {expected} parameter(s), but got {found}. Pass one value for "
                "each as parameters=[...], and use jax.vmap for several sets."
            )
        return values

    def _signal(self, inputs: Inputs, times: AnyArray) -> Signal | None:
        """The inputs' share of da/dt, as a function of time."""
        matrix = self.model.input_matrix
        if (matrix is None) != (inputs is None):
            fix = "Leave inputs out" if matrix is None else "Pass inputs=..., a function of time"
            raise InputError(f"The model has {'no ' if matrix is None else ''}inputs. {fix}.")
        if matrix is None:
            return None
        function = inputs if callable(inputs) else stepping.spline(times, _samples(inputs, times))
        count = jax.eval_shape(lambda t: jnp.asarray(function(t)), times[0]).size
        if count != matrix.shape[1]:
            raise InputError(f"The model takes {matrix.shape[1]} input(s), not {count}.")
        return lambda t: matrix @ jnp.ravel(jnp.asarray(function(t)))


def _samples(inputs: Any, times: AnyArray) -> AnyArray:
    values = as_array(inputs, "the inputs")
    if values.shape[:1] != times.shape:
        raise InputError(f"The inputs have shape {values.shape}. Give a row for each time.")
    return values.reshape(len(times), -1)


def checked_path(rom: ROM, a0: AnyArray, times: np.ndarray, **options: Any) -> np.ndarray:
    """`integrate`, but a blow-up raises `DivergenceError`."""
    path = np.asarray(rom.integrate(a0, times, **options))
    bounded = np.abs(path).max(axis=1) <= DIVERGED * max(
        rom.training.largest_norm, np.abs(a0).max()
    )
    if not bounded.all():
        raise DivergenceError(float(times[np.argmin(bounded)]))
    return path


def load(path: PathLike) -> ROM:
    """Read a file written by `ROM.save`."""
    return ROM(**storage.read_rom(path))
