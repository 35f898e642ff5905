"""Check the parameters and the inputs that a model is given."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ddvms_jax.arrays import AnyArray, is_traced, joined, namespace
from ddvms_jax.data import checks
from ddvms_jax.data.dates import Epoch, is_dates, moment, on_clock
from ddvms_jax.data.matching import name_order
from ddvms_jax.data.named import Named
from ddvms_jax.dynamics import stepping
from ddvms_jax.dynamics.field import Signal
from ddvms_jax.dynamics.term import Drive, Needs
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import as_array
from ddvms_jax.rom.record import Ending, Training
from ddvms_jax.snapshots import Snapshots

Inputs = Callable[[Any], Any] | Float[ArrayLike, "times *inputs"] | Mapping[str, Any] | None


@dataclass(frozen=True)
class Tabulated:
    """Inputs between their samples. It takes many times at once, and then needs no JAX."""

    curve: Signal
    origin: float | AnyArray

    @classmethod
    def through(cls, times: AnyArray, rows: AnyArray, order: int) -> "Tabulated":
        """Times count from the first, so that late ones stay apart in single precision."""
        if len(times) == 1:
            return cls(stepping.spline(np.arange(2.0), rows[np.zeros(2, int)], order), times[0])
        return cls(stepping.spline(times - times[0], rows, order), times[0])

    def __call__(self, t: Any) -> AnyArray:
        return self.curve(t - self.origin)


def in_order(inputs: Any, names: Sequence[str]) -> Named:
    """Those that have names, in the order of the model's. Others stay as they are."""
    if isinstance(inputs, Snapshots):
        times = inputs.times if inputs.dates is None else inputs.dates
        table = Named(inputs.inputs, inputs.input_names, times)
        if not set(names) & set(inputs.input_names):
            table = Named(inputs.states[:], inputs.layout.columns, times)
    elif isinstance(inputs, Mapping) and not hasattr(inputs, "coords") and names:
        return Named(_of_each(inputs, names))
    elif hasattr(inputs, "iloc") and inputs.ndim == 2 and names:
        # Its other columns need not hold numbers.
        wanted = [x for x in inputs.columns if str(x) in names]
        table = Named.of(inputs[wanted] if len(wanted) == len(names) else inputs)
    else:
        table = Named.of(inputs)
    if not (table.names and names):
        return table
    values = as_array(table.values, "the inputs").reshape(len(table.values), -1)
    return table._replace(values=values[:, name_order(table.names, names, "inputs=", "input")])


def _of_each(inputs: Mapping[str, Any], names: Sequence[str]) -> Any:
    """JAX may be tracing these values, and they may be functions of time."""
    stems = list(dict.fromkeys(re.sub(r" \d+$", "", x) if x not in inputs else x for x in names))
    order = name_order(list(map(str, inputs)), stems, "inputs=", "input")
    parts = [list(inputs.values())[index] for index in order]
    if all(map(callable, parts)):
        return lambda t: jnp.concatenate([jnp.ravel(jnp.asarray(part(t), float)) for part in parts])
    arrays = [as_array(part, "the inputs") for part in parts]
    if len({part.shape[:1] for part in arrays}) > 1:
        raise InputError("Give each of the named inputs a row for each time.")
    return joined(*(part.reshape(*part.shape[:1], -1) for part in arrays))


def as_inputs(
    inputs: Any,
    training: Training,
    times: AnyArray,
    epoch: Epoch | None,
    ending: Ending | None = None,
) -> Any:
    """A function of time, or rows in the model's order. A table with times is read at `times`.

    One that starts just after the `ending` of a run goes on from the inputs there.
    """
    values, _, index = in_order(inputs, training.input_names)
    # A frame's index of plain numbers may mean anything.
    by_row = not (isinstance(inputs, Snapshots) or is_dates(index)) and index is not None
    if index is None or is_traced(times) or (by_row and len(index) == len(times)):
        return values
    if isinstance(inputs, Snapshots):
        clock = epoch.converted(inputs.times, inputs.epoch) if epoch else inputs.times
    else:
        clock = checks.increasing_times(on_clock(index, epoch))
    rows, slack = input_rows(values, clock), 1e-6 * training.spacing
    if (
        clock[0] > times[0] + slack
        or clock[-1] < times[-1] - slack
        or len(clock) + bool(ending) < 2
    ):
        have, need = ([moment(float(t), epoch) for t in (x[0], x[-1])] for x in (clock, times))
        raise InputError(
            f"The inputs cover {have[0]} to {have[1]}, but the prediction needs {need[0]} to "
            f"{need[1]}. Give them for all of it."
        )
    if ending and ending.inputs is not None and clock[0] > ending.time + slack:
        check_count(rows.shape[1], len(ending.inputs))
        clock, rows = (
            np.append(ending.time, clock),
            namespace(ending.inputs).vstack([ending.inputs, rows]),
        )
    return Tabulated.through(clock, rows, training.input_order)


def held_inputs(rom: Any, inputs: Any) -> Float[Any, " inputs"]:
    """One value of each. By default zero, or its mean if the training data never came to zero."""
    count, seen = rom.needs.inputs, rom.range
    if inputs is not None:
        values = as_array(in_order(inputs, rom.training.input_names).values, "inputs")
        values = values if is_traced(values) else checks.finite_array(values, "inputs")
        check_count(values.size, count)
        return values.ravel()
    if not count or seen is None or seen.moments is None:
        return np.zeros(count)
    return np.where(seen.inputs[0] * seen.inputs[1] <= 0, 0.0, seen.moments.mean[rom.r :])


def as_signal(inputs: Inputs, times: AnyArray, expected: int, order: int = 6) -> Signal | None:
    """The inputs as a function of time that JAX can trace."""
    check_presence(inputs, expected)
    if inputs is None:
        return None
    if isinstance(inputs, Tabulated) and not is_traced(times):
        check_count(inputs(times[:1]).shape[1], expected)
        return inputs
    if not callable(inputs):
        rows = input_rows(inputs, times)
        check_count(rows.shape[1], expected)
        return Tabulated.through(times, rows, order)
    try:
        check_count(jax.eval_shape(lambda t: jnp.asarray(inputs(t)), times[0]).size, expected)
    except jax.errors.JAXTypeError:
        raise InputError(
            "JAX cannot trace the function that gives the inputs. Write it with jax.numpy, or "
            "pass its values at the times."
        ) from None
    return lambda t: jnp.ravel(jnp.asarray(inputs(t), float))


def check_presence(inputs: Any, expected: int) -> None:
    if expected and inputs is None:
        raise InputError(
            "The model has inputs. Pass inputs= (--inputs), a function of time or its values."
        )
    if not expected and inputs is not None:
        raise InputError("The model has no inputs. Leave inputs out.")


def check_drive(rom: Any, parameters: Any, inputs: Any) -> None:
    """Warn of values that are unlike the training data. Those that JAX is tracing pass."""
    if rom.range is not None:
        concrete = (None if is_traced(values) else values for values in (parameters, inputs))
        rom.range.check_drive(*concrete, rom.training)


def check_drive_along(rom: Any, times: np.ndarray, parameters: Any, inputs: Inputs) -> None:
    """The same, for inputs as `integrate` takes them."""
    signal = as_signal(inputs, times, rom.needs.inputs)
    values = signal and (signal if isinstance(signal, Tabulated) else jax.vmap(signal))(times)
    check_drive(rom, parameters, values)


def check_count(count: int, expected: int) -> None:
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


def sample_signal(signal: Signal | None, steps: stepping.Steps) -> stepping.Samples | None:
    """The inputs at the start, the middle and the end of each step."""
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
