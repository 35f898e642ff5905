"""What some sensors read: unknowns of the state, and named outputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddvms_jax.arrays import AnyArray, Coefficients, is_traced, on_host
from ddvms_jax.coordinates.interface import Coordinates
from ddvms_jax.coordinates.readout import Readout
from ddvms_jax.data.matching import name_order
from ddvms_jax.data.named import numbered
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.output import Output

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
    """The channels that are `of_state` are decoded by `state`. The outputs add to that.

    They give the `mean`, and each is `fitted` as a readout and a matrix that takes its values to
    the readings.
    """

    state: Coordinates
    of_state: Float[AnyArray, " channels"]
    mean: Float[AnyArray, " channels"]
    fitted: tuple[tuple[Readout, Float[AnyArray, "channels values"]], ...]

    @classmethod
    def of(cls, rom: FittedModel, channels: Sequence[Channel]) -> Self:
        def find(output: str | None) -> tuple[np.ndarray, np.ndarray]:
            """The row that each channel reads of this output, and 1 or 0 for whether it does."""
            reads = np.array([channel.output == output for channel in channels])
            rows = np.where(reads, [channel.row for channel in channels], 0)
            return rows, reads.astype(rom.dtype)

        mean, fitted = np.zeros(len(channels), rom.dtype), []
        for name, output in on_host(rom.readouts).items():
            rows, reads = find(name)
            if reads.any():
                mean = mean + reads * output.basis.mean[rows]
                fitted.append((output.readout, reads[:, None] * output.basis.modes[rows]))
        rows, reads = find(None)
        return cls(on_host(rom.coordinates).at_unknowns(rows), reads, mean, tuple(fitted))

    def __call__(self, a: Coefficients, drive: Drive) -> Float[Array, " channels"]:
        parts = (matrix @ readout(a, drive) for readout, matrix in self.fitted)
        return jnp.asarray(sum(parts, self.mean + self.of_state * self.state.decode(a)))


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
