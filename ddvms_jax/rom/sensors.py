"""What some sensors read: unknowns of the state, and named outputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddvms_jax.arrays import AnyArray, Coefficients, is_traced, on_host
from ddvms_jax.data.matching import name_order
from ddvms_jax.data.named import numbered
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.readout import Output, Readout

#: Indices of flattened unknowns, names of columns, and names of outputs.
Wanted = Sequence[int | str] | Int[np.ndarray, " sensors"] | int | str


class Channel(NamedTuple):
    """One real number that is read: a row of the state, or of the named `output`."""

    name: str
    output: str | None
    row: int
    #: The index of the channel whose imaginary part this is.
    imaginary_of: int | None = None


class Sensors(eqx.Module):
    """The readings are `mean`, plus `modes` times the coefficients, plus the `fitted` parts.

    Each of those is a readout, and the matrix that takes its values to the readings.
    """

    mean: Float[AnyArray, " channels"]
    modes: Float[AnyArray, "channels r"]
    fitted: tuple[tuple[Readout, Float[AnyArray, "channels values"]], ...]

    @classmethod
    def of(cls, rom: FittedModel, channels: Sequence[Channel]) -> Self:
        def rows(array: AnyArray, output: str | None) -> AnyArray:
            own = np.array([channel.output == output for channel in channels])
            return (on_host(array)[own * [channel.row for channel in channels]].T * own).T

        mean, fitted, used = rows(rom.basis.mean, None), [], {x.output for x in channels}
        if None in used and rom.decoder is not None and rom.decoder.readout is not None:
            fitted.append((rom.decoder.readout, rows(rom.decoder.modes, None)))
        for name, output in rom.readouts.items():
            if name in used:
                mean = mean + rows(output.basis.mean, name)
                fitted.append((output.readout, rows(output.basis.modes, name)))
        return cls(mean, rows(rom.basis.modes, None), tuple(fitted))

    def __call__(self, a: Coefficients, drive: Drive) -> Float[Array, " channels"]:
        parts = (matrix @ readout(a, drive) for readout, matrix in self.fitted)
        return jnp.asarray(sum(parts, self.mean + self.modes @ a))


def channels_of(rom: FittedModel, wanted: Wanted) -> tuple[Channel, ...]:
    """An output has one for each of its values. The imaginary parts of complex ones come last."""
    channels: list[Channel] = []
    for sensor in np.ravel(np.asarray(wanted, object)):
        if isinstance(sensor, str) and sensor in rom.readouts:
            names = numbered(sensor, rom.readouts[sensor].basis.layout.size)
            channels += [Channel(name, sensor, row) for row, name in enumerate(names)]
        else:
            row, layout = unknown_index(rom, sensor), rom.layout
            field = layout.labels.name or "u"
            name = layout.columns[row] if layout.columns else f"{field} {row}"
            channels.append(Channel(name, None, row))
    if not channels:
        raise InputError("sensors is empty. Give at least one.")
    for index, (name, output, row, _) in enumerate(channels.copy()):
        if (basis := basis_of(rom, output)).paired:
            channels.append(Channel(f"{name} imaginary", output, row + basis.layout.size, index))
    return tuple(channels)


def basis_of(rom: FittedModel, output: str | None) -> Basis:
    source: FittedModel | Output = rom if output is None else rom.readouts[output]
    return source.basis


def unknown_index(rom: FittedModel, sensor: Any) -> int:
    size = rom.layout.size
    if isinstance(sensor, str):
        if len(rom.layout.columns) > 1:
            return int(name_order(rom.layout.columns, [sensor], "The model")[0])
        if sensor not in rom.layout.columns:
            raise InputError(
                f"The model has no unknown or output called {sensor!r}. Say by its index which "
                "unknown each sensor reads, with sensors= (--sensor)."
            )
        return 0
    if isinstance(sensor, bool) or not isinstance(sensor, int | np.integer):
        raise InputError(f"A sensor is {sensor!r}. Give the index of an unknown, or a name.")
    if not -size <= sensor < size:
        raise InputError(f"There is no unknown {sensor}. Give an index from 0 to {size - 1}.")
    missing = on_host(rom.basis.missing)
    if missing is not None and not is_traced(missing) and missing[sensor % size]:
        raise InputError(f"Unknown {sensor} had no value in the training data. Choose another.")
    return int(sensor % size)


def slopes_of_state(rom: FittedModel, a: Coefficients) -> Float[np.ndarray, "unknowns r"]:
    """How the full state changes with the coefficients."""
    modes = np.asarray(rom.basis.modes)
    if rom.decoder is None:
        return modes
    return modes + rom.decoder.modes @ np.asarray(jax.jacfwd(rom.decoder.__call__)(a))
