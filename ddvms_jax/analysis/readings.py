"""Check the readings of sensors, their noise, and the inputs at their times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.analysis.events import Curve
from ddvms_jax.analysis.spread import Variances
from ddvms_jax.arrays import is_traced
from ddvms_jax.data import checks
from ddvms_jax.data.dates import on_clock
from ddvms_jax.data.matching import name_order
from ddvms_jax.data.named import Named
from ddvms_jax.errors import InputError
from ddvms_jax.rom.driving import Tabulated, as_inputs, as_signal, check_count, input_rows
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.sensors import Channel
from ddvms_jax.snapshots import Snapshots

#: Of a sensor's spread. With less noise, round-off could make a covariance negative.
_EXACT = 1e-5


class Readings(NamedTuple):
    times: Float[np.ndarray, " times"]
    values: np.ndarray
    names: tuple[str, ...]

    @classmethod
    def of(cls, rom: FittedModel, readings: Any, times: Any) -> "Readings":
        if is_traced(readings, times):
            raise InputError(
                "assimilate compiles its own loop. Call it outside jit, vmap and grad."
            )
        if isinstance(readings, Snapshots):
            clock = readings.times if readings.dates is None else readings.dates
            given = Named(readings.states[:], readings.layout.columns, clock)
        else:
            given = Named.of(readings)
        if (times := given.clock if times is None else times) is None:
            raise InputError("The readings have no times. Pass them as the second argument.")
        times = checks.increasing_times(np.atleast_1d(on_clock(times, rom.epoch)))
        values = checks.number_array(given.values, "the readings")
        if len(times) > 1 and values.shape[:1] != times.shape:
            raise InputError(
                f"The readings have shape {values.shape}. Give a row for each of the "
                f"{len(times):,} times."
            )
        if np.isinf(values).any():
            raise InputError("There is an inf in the readings. Set missing ones to NaN.")
        return cls(times, values.reshape(len(times), -1), given.names)

    def of_channels(
        self, channels: Sequence[Channel], inputs: Sequence[str]
    ) -> Float[np.ndarray, "times channels"]:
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
            if checks.is_complex(values):
                raise InputError("The readings are complex, but the model is real. Give real ones.")
            return values.real
        paired = values[:, [x.imaginary_of for x in channels if x.imaginary_of is not None]]
        return np.hstack([values.real, paired.imag + 0 * paired.real])


def deviations_of(
    variances: Variances, noise: Any, channels: Sequence[Channel]
) -> Float[np.ndarray, " channels"]:
    """Of a reading from what the model's state gives: by its noise, and by what the modes miss."""
    squares = variances.noise
    if noise is not None:
        columns = [i if x.imaginary_of is None else x.imaginary_of for i, x in enumerate(channels)]
        squares = noise_of(noise, max(columns) + 1)[columns] ** 2
    least = _EXACT**2 * np.where(variances.data > 0, variances.data, variances.data.max() or 1)
    return np.sqrt(np.maximum(squares + variances.unresolved, least))


def noise_of(noise: Any, count: int) -> Float[np.ndarray, " count"]:
    values = checks.finite_array(noise, "noise").ravel()
    if values.size not in (1, count) or np.any(values < 0):
        raise InputError(
            f"noise is a standard deviation, of zero or more. Give one, or one for each of {count}."
        )
    return np.broadcast_to(values, count)


def input_curve(
    rom: FittedModel,
    inputs: Any,
    times: np.ndarray,
    before: tuple[float, np.ndarray] | None,
    count: int,
) -> Curve:
    """Rows are joined by straight lines, from the one `before`, so no later row changes them."""
    inputs = as_inputs(inputs, rom.training, times, rom.epoch)
    if inputs is None or callable(inputs) or not count:
        signal, first = as_signal(inputs, times, count), times[0] if before is None else before[0]
        if signal is None:
            return lambda t: np.empty((*t.shape, 0))
        each = signal if isinstance(signal, Tabulated) else jax.vmap(signal)
        return lambda t: np.reshape(each(np.maximum(t.ravel(), first)), (*t.shape, count))
    rows = input_rows(np.reshape(inputs, (1, -1)) if len(times) == 1 else inputs, times)
    check_count(rows.shape[1], count)
    if before is not None:
        times, rows = np.append(before[0], times), np.vstack([before[1], rows])
    return lambda t: np.stack([np.interp(t, times, column) for column in rows.T], axis=-1)
