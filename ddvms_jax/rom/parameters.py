"""The parameters of a query, in the order of the model's."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from ddvms_jax.arrays import is_traced, namespace
from ddvms_jax.data.parameters import match_names, split_by_name
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.errors import InputError, say
from ddvms_jax.reduction.basis import as_array
from ddvms_jax.reduction.runs import drop_coordinates
from ddvms_jax.snapshots import Snapshots

GivenParameters = Float[ArrayLike, "..."] | Sequence[float] | Mapping[str, Any] | None

#: A value that was printed with seven digits, or kept in single precision, is still the same.
ROUNDING = 1e-6


class Expected(NamedTuple):
    """A model takes `count` parameters. In training they had these `names` and this `box`."""

    count: int  # type: ignore[assignment]
    names: tuple[str, ...]
    box: Float[np.ndarray, "2 parameters"] | None

    @property
    def constants(self) -> dict[int, float]:
        """The value of each that was the same in all training runs, by its index."""
        lowest, highest = np.empty((2, 0)) if self.box is None else self.box
        return {int(k): float(lowest[k]) for k in np.flatnonzero(lowest == highest)}

    def describe(self) -> list[str]:
        """Each that has a name, with its range in training."""
        if self.box is None:
            return list(self.names)
        return [
            f"{name} = {low:g} to {high:g}" if high > low else f"{name} = {low:g}"
            for name, low, high in zip(self.names, *self.box, strict=False)
        ]


def as_parameters(rom: Any, given: Any) -> Parameters:
    """One value for each parameter that the model takes. JAX may be tracing them."""
    given, expected = order_parameters(rom, given), rom.expected
    values = None if given is None else as_array(given, "the parameters").ravel()
    found, constants = 0 if values is None else len(values), expected.constants
    if found and not expected.count and found == len(constants):
        _check_unchanged(expected, values)
        return None
    if 0 < found < expected.count and expected.names:
        varying = [x for k, x in enumerate(expected.names) if k not in constants]
        if values is not None and found == len(varying):
            return as_parameters(rom, dict(zip(varying, values, strict=True)))
    if found != expected.count:
        listed = f" ({', '.join(expected.names)})" if expected.count and expected.names else ""
        raise InputError(
            f"The model takes {expected.count} parameter(s){listed}, but got "
            f"{found}. Pass one value for each as parameters=[...] (--parameter), and use "
            "jax.vmap for several sets."
        )
    return rom.cast(values)


def usual_parameters(rom: Any, given: Any) -> Any:
    """By default, those of the last training run."""
    if given is None and rom.needs.parameters and rom.endings:
        given = rom.endings[-1].parameters
    return as_parameters(rom, given)


def parameters_of_run(rom: Any, run: Snapshots) -> Parameters:
    """If either the run or the model has no names for them, they go by position."""
    run = drop_coordinates(run, rom.training.parameter_names)
    if not rom.needs.parameters or run.parameters is None:
        return None
    if not (run.parameter_names and rom.training.parameter_names):
        return run.parameters
    return as_parameters(rom, dict(zip(run.parameter_names, run.parameters, strict=True)))


def order_parameters(rom: Any, given: Any) -> Any:
    """Named values as an array (*batch, parameters). Anything else stays as it is.

    A parameter that was the same in all training runs may be left out.
    """
    if (named := split_by_name(given)) is None:
        return given
    if not named:
        return None
    values = {name: as_array(x, f"the parameter {name!r}") for name, x in named.items()}
    if names := rom.expected.names:
        values, constants = _split_vectors(values, names), rom.expected.constants
        optional = [names[index] for index in constants]
        keys = match_names(list(values), names, "The query", optional)
        columns = [constants[k] if key is None else values[key] for k, key in enumerate(keys)]
    else:
        columns = [values[key] for key in _order_by_position(given, list(values))]
    if len(shapes := {np.shape(x) for x in columns} - {(), (1,)}) > 1:
        raise InputError(f"The parameters have the shapes {sorted(shapes)}. Give each the same.")
    xp = namespace(*columns)
    table = xp.stack(xp.broadcast_arrays(*columns), axis=-1)
    return table[0] if table.shape[:-1] == (1,) else table


def _check_unchanged(expected: Expected, values: Any) -> None:
    constants = list(expected.constants.values())
    if is_traced(values) or not np.allclose(values, constants, ROUNDING, 0):
        seen = ", ".join(expected.describe() or (f"{x:g}" for x in constants))
        raise InputError(
            f"All training runs had the same parameters ({seen}), so the model cannot tell what "
            "others would change. Leave them out, or fit runs at several values."
        )


def _split_vectors(values: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """A vector k stands for the parameters "k 0", "k 1" and so on."""
    scalars: dict[str, Any] = {}
    for name, value in values.items():
        if name not in names and f"{name} 0" in names and value.ndim:
            scalars |= {f"{name} {k}": value[..., k] for k in range(value.shape[-1])}
        else:
            scalars[name] = value
    return scalars


def _order_by_position(given: Any, keys: list[str]) -> list[str]:
    """For a model whose parameters have no names."""
    positions = [f"p{index}" for index in range(len(keys))]
    if set(keys) == set(positions):
        return positions
    # A dictionary's order is not to be relied on: JAX sorts it.
    if len(keys) > 1 and isinstance(given, Mapping):
        raise InputError(
            f"The model has no parameters named {', '.join(keys)}: its runs came without names. "
            "Give a list, in the order of the runs' own, or fit runs with named parameters."
        )
    if len(keys) > 1:
        say(f"The model's parameters have no names, so {', '.join(keys)} go by their order.")
    return keys
