"""Check the readings of sensors, their noise, and the inputs at their times."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddvms_jax.analysis.events import Curve
from ddvms_jax.analysis.spread import Variances
from ddvms_jax.arrays import AnyArray, is_traced, joined, namespace, on_host
from ddvms_jax.data import checks
from ddvms_jax.data.dates import on_clock
from ddvms_jax.data.matching import name_order
from ddvms_jax.data.named import Named
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import as_array
from ddvms_jax.rom.driving import Tabulated, as_inputs, as_signal, check_count, input_rows
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.sensors import Channel
from ddvms_jax.snapshots import Snapshots

#: Of a sensor's spread. With less noise, round-off could make a covariance negative.
_EXACT, _EXACT_IN_FLOAT32 = 1e-5, 3e-3


class Readings(NamedTuple):
    times: Float[np.ndarray, " times"]
    values: AnyArray
    names: tuple[str, ...]

    @classmethod
    def of(cls, rom: FittedModel, readings: Any, times: Any) -> "Readings":
        if is_traced(times):
            raise InputError(
                "JAX is tracing the times of the readings, but the filter plans its steps from "
                "them. Give them as a NumPy array, from outside the traced function."
            )
        if isinstance(readings, Snapshots):
            clock = readings.times if readings.dates is None else readings.dates
            given = Named(readings.states[:], readings.layout.columns, clock)
        elif is_traced(readings):
            given = _name_traced(readings)
        else:
            given = Named.of(readings)
        if (times := given.clock if times is None else times) is None:
            raise InputError("The readings have no times. Pass them as the second argument.")
        times = checks.increasing_times(np.atleast_1d(on_clock(times, rom.epoch)))
        traced = is_traced(given.values)
        values = given.values if traced else checks.number_array(given.values, "the readings")
        if len(times) > 1 and values.shape[:1] != times.shape:
            raise InputError(
                f"The readings have shape {values.shape}. Give a row for each of the "
                f"{len(times):,} times."
            )
        if not traced and np.isinf(values).any():
            raise InputError("There is an inf in the readings. Set missing ones to NaN.")
        return cls(times, values.reshape(len(times), -1), given.names)

    def of_channels(
        self, channels: Sequence[Channel], inputs: Sequence[str]
    ) -> Float[AnyArray, "times channels"]:
        """Columns are matched by name, if any has the name of a sensor. Some may be `inputs`."""
        names, values = [x.name for x in channels if x.imaginary_of is None], self.values
        if set(names) & set(self.names):
            values = values[:, name_order(self.names, names, "The table of readings")]
        elif self.names:
            values = values[:, [name not in inputs for name in self.names]]
        if values.shape[1] != len(names):
            raise InputError(
                f"The readings have {values.shape[1]} column(s), but the sensors read "
                f"{len(names)} value(s). Give a column for each, and say which with sensors=."
            )
        if len(names) == len(channels):
            # Round-off can be told from an imaginary part only in values that are known.
            if np.iscomplexobj(values) and (
                is_traced(values) or checks.is_complex(np.asarray(values))
            ):
                raise InputError("The readings are complex, but the model is real. Give real ones.")
            return values.real
        paired = values[:, [x.imaginary_of for x in channels if x.imaginary_of is not None]]
        return joined(values.real, paired.imag + 0 * paired.real)


def _name_traced(readings: Any) -> Named:
    """An array, or a dictionary with an array for each sensor, that JAX is tracing."""
    if not isinstance(readings, Mapping):
        return Named(jnp.asarray(readings))
    names = Named.of({name: np.zeros(np.shape(x)) for name, x in readings.items()}).names
    return Named(joined(*(jnp.asarray(x).reshape(len(x), -1) for x in readings.values())), names)


def deviations_of(
    variances: Variances, noise: Any, channels: Sequence[Channel]
) -> Float[AnyArray, " channels"]:
    """Of a reading from what the model's state gives: by its noise, and by what the modes miss."""
    squares = variances.noise
    if noise is not None:
        columns = [i if x.imaginary_of is None else x.imaginary_of for i, x in enumerate(channels)]
        squares = noise_of(noise, max(columns) + 1)[np.array(columns)] ** 2
    xp, data = namespace(squares, *variances), variances.data
    data = xp.where(data > 0, data, xp.where(data.max() > 0, data.max(), 1))
    least = data * (_EXACT if jax.enable_x64.value else _EXACT_IN_FLOAT32) ** 2
    return xp.sqrt(xp.maximum(squares + variances.unresolved, least))


def noise_of(noise: Any, count: int) -> Float[AnyArray, " count"]:
    traced = is_traced(noise)
    values = (jnp.asarray(noise) if traced else checks.finite_array(noise, "noise")).ravel()
    if values.size not in (1, count) or (not traced and np.any(values < 0)):
        raise InputError(
            f"noise is a standard deviation, of zero or more. Give one, or one for each of {count}."
        )
    return namespace(values).broadcast_to(values, count)


def input_curve(
    rom: FittedModel,
    inputs: Any,
    times: np.ndarray,
    before: tuple[float, AnyArray] | None,
    count: int,
) -> Curve:
    """Rows are joined by straight lines, from the one `before`, so no later row changes them."""
    inputs = as_inputs(inputs, rom.training, times, rom.epoch)
    if inputs is None or callable(inputs) or not count:
        signal, first = as_signal(inputs, times, count), times[0] if before is None else before[0]
        if signal is None:
            return lambda t: np.empty((*t.shape, 0))
        each = signal if isinstance(signal, Tabulated) else jax.vmap(signal)
        return lambda t: on_host(each(np.maximum(t.ravel(), first))).reshape(*t.shape, count)
    rows = as_array(inputs, "the inputs")
    rows = input_rows(rows.reshape(1, -1) if len(times) == 1 else rows, times)
    check_count(rows.shape[1], count)
    if before is not None:
        times, rows = np.append(before[0], times), joined(before[1][:, None], rows.T).T

    def curve(t: np.ndarray) -> AnyArray:
        position = np.interp(t, times, np.arange(len(times)))
        earlier, later = rows[np.floor(position).astype(int)], rows[np.ceil(position).astype(int)]
        return earlier + (position % 1)[..., None] * (later - earlier)

    return curve
