"""Check the parameters and the inputs that a model is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.arrays import AnyArray, is_traced, namespace
from ddvms_jax.dynamics.field import Signal
from ddvms_jax.dynamics.term import Drive, Needs, Parameters
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import as_array

Inputs = Callable[[Any], Any] | Float[ArrayLike, "times *inputs"] | None


@dataclass(frozen=True)
class Tabulated:
    """Inputs between their samples. It takes many times at once, and then needs no JAX."""

    curve: Signal

    def __call__(self, t: Any) -> AnyArray:
        return self.curve(t)


def as_parameters(parameters: Any, expected: int) -> Parameters:
    values = None if parameters is None else as_array(parameters, "the parameters").ravel()
    if (found := 0 if values is None else len(values)) != expected:
        raise InputError(
            f"The model takes {expected} parameter(s), but got {found}. Pass one value for "
            "each as parameters=[...] (--parameter), and use jax.vmap for several sets."
        )
    return values


def as_signal(inputs: Inputs, times: AnyArray, expected: int, order: int = 6) -> Signal | None:
    """The inputs as a function of time that JAX can trace."""
    if (expected == 0) != (inputs is None):
        fix = (
            "Pass inputs= (--inputs), a function of time or its values"
            if expected
            else "Leave inputs out"
        )
        raise InputError(f"The model has {'' if expected else 'no '}inputs. {fix}.")
    if inputs is None:
        return None
    if not callable(inputs):
        rows = input_rows(inputs, times)
        _check_count(rows.shape[1], expected)
        return Tabulated(stepping.spline(times, rows, order))
    try:
        _check_count(jax.eval_shape(lambda t: jnp.asarray(inputs(t)), times[0]).size, expected)
    except jax.errors.JAXTypeError:
        raise InputError(
            "JAX cannot trace the function that gives the inputs. Write it with jax.numpy, or "
            "pass its values at the times."
        ) from None
    return lambda t: jnp.ravel(jnp.asarray(inputs(t), float))


def _check_count(count: int, expected: int) -> None:
    if count != expected:
        raise InputError(f"The model takes {expected} input(s), not {count}.")


def as_drive(
    parameters: Any, inputs: Any, needs: Needs, batch: tuple[int, ...], name: str
) -> Drive:
    """For a readout at a batch of states. What it does not need may be given, and is ignored."""
    parts: list[Any] = []
    for kind, given, count in zip(needs._fields, (inputs, parameters), needs, strict=True):
        values = None if given is None or not count else as_array(given, f"the {kind}")
        if values is not None and count == 1 and values.shape in ((), batch):
            values = values[..., None]
        if count and (values is None or values.shape not in ((count,), (*batch, count))):
            raise InputError(
                f"The output {name!r} takes {count} of {kind}=, as values of shape {(count,)} or "
                f"{(*batch, count)}. Pass them."
            )
        parts.append(
            values if values is None else namespace(values).broadcast_to(values, (*batch, count))
        )
    return Drive(*parts)


def sampled(signal: Signal | None, steps: stepping.Steps) -> stepping.Samples | None:
    if isinstance(signal, Tabulated):
        return signal(steps.sample_times())
    return None if signal is None else jax.vmap(jax.vmap(signal))(steps.sample_times())


def input_rows(inputs: Any, times: AnyArray) -> Float[AnyArray, "times inputs"]:
    values = as_array(inputs, "the inputs")
    if values.shape[:1] != times.shape:
        raise InputError(f"The inputs have shape {values.shape}. Give a row for each time.")
    if not (is_traced(values) or np.isfinite(values).all()):
        raise InputError("There is a NaN or inf in the inputs. Remove or replace it.")
    return values.reshape(len(times), -1)
