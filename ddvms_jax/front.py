"""The model as users hold it: its fitted parts, their analysis, and the pages made from them."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, final

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ddvms_jax.answers import Answers
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError
from ddvms_jax.placement import entry_point
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.parameters import GivenParameters
from ddvms_jax.rom.steady import SteadyModel
from ddvms_jax.storage.files import PathLike

if TYPE_CHECKING:  # a script that only forecasts need not load these
    from ddvms_jax.analysis.estimate import Estimate
    from ddvms_jax.analysis.linearisation import Linearisation
    from ddvms_jax.rom.driving import Inputs
    from ddvms_jax.rom.sensors import Wanted
    from ddvms_jax.snapshots import Snapshots


@final
class ROM(FittedModel, Answers):
    """A fitted reduced order model. It is an immutable pytree."""

    @classmethod
    def of(cls, model: FittedModel) -> Self:
        return cls(**{part.name: getattr(model, part.name) for part in fields(model)})

    @entry_point
    def refit(self, snapshots: "Snapshots | Sequence[Snapshots]", system: Any = None) -> Self:
        """A model with the same modes and settings, fitted to other data. There is no search.

        It continues the new data, and has no verdict. The decoder and the outputs stay as they are,
        and what `refine` did is lost. If the closure is a regression on rates, the system may
        depend on values that JAX is tracing.

        Args:
            system: as for `fit`. Default: the Galerkin terms stay, and the rates are taken from
                the snapshots' differences.
        """
        from ddvms_jax.training.refit import refit

        return refit(self, snapshots, system)  # type: ignore[return-value]

    @entry_point
    def linearise(
        self,
        inputs: Any = None,
        parameters: GivenParameters = None,
        near: Float[ArrayLike, "..."] | None = None,
    ) -> "Linearisation":
        """The model near an equilibrium, stable or not. Warns if that lies outside the data.

        Args:
            inputs: a constant value of each. Default: zero, or its mean if it never came to zero.
            parameters: default: those of the last training run.
            near: a full state. The nearest equilibrium that is found is taken. Default: the mean.
        """
        from ddvms_jax.analysis.linearisation import Linearisation

        return Linearisation.of(self, inputs, parameters, near)

    @entry_point
    def assimilate(
        self,
        readings: Any,
        times: Float[ArrayLike, " times"] | None = None,
        *,
        sensors: "Wanted | None" = None,
        noise: Float[ArrayLike, "*sensors"] | Sequence[float] | None = None,
        inputs: "Inputs" = None,
        parameters: GivenParameters = None,
        smooth: bool = False,
        after: "Estimate | None" = None,
    ) -> "Estimate":
        """The whole state and its spread at `times`, from what a few sensors read.

        Args:
            readings: a row for each time and a column for each sensor, with NaN where there is
                none. A pandas frame or `Snapshots` brings its own times and names.
            sensors: indices of flattened unknowns, or names of columns or outputs. Default: the
                names of the readings, or else every unknown.
            noise: its standard deviation, for all sensors or each. Default: what the fit found.
            inputs: as for `forecast`. Values at `times` are joined by straight lines.
            smooth: whether each state also draws on the later readings of this call.
            after: an estimate to continue. Its sensors, noise and parameters are kept.
        """
        from ddvms_jax.analysis.estimate import assimilate
        from ddvms_jax.analysis.readings import Readings

        given = Readings.of(self, readings, times)
        return assimilate(self, given, sensors, noise, inputs, parameters, smooth, after)

    @entry_point
    def place_sensors(
        self,
        count: int,
        *,
        among: Any = None,
        noise: Float[ArrayLike, "*places"] | Sequence[float] | None = None,
        parameters: GivenParameters = None,
    ) -> Int[np.ndarray, " count"]:
        """The flattened unknowns whose course in time tells most of the state, the best first.

        Args:
            among: where a sensor can go: indices, names, or a mask of the field's shape.
            noise: its standard deviation. Default: a tenth of the variable's, or what the fit
                found if that is more.
        """
        from ddvms_jax.analysis.placement import place_sensors

        return place_sensors(self, count, among, noise, parameters)

    @entry_point
    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page on the fit, and on how far to trust it."""
        from ddvms_jax.report.fit import write_report  # matplotlib is slow to import

        write_report(self, path)

    def _repr_html_(self) -> str:
        from ddvms_jax.report.fit import summary

        return summary(self)


@final
class SteadyROM(SteadyModel, Answers):
    """A fitted model of a steady study. It is an immutable pytree."""

    @entry_point
    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page on the study, and on how far to trust it."""
        from ddvms_jax.report.study import write_report  # matplotlib is slow to import

        write_report(self, path)


@entry_point
def load(path: PathLike, *, closure: Any = None) -> Any:
    """Read a `ROM` or a `SteadyROM`, which its `save` has written.

    Args:
        closure: a module like the one that was given to `refine`, with any weights. A file holds
            only its arrays. It is not needed for an `eqx.nn.MLP` with a usual activation.
    """
    from ddvms_jax.dynamics.user_closure import closure_like
    from ddvms_jax.rom.storage import read_rom, read_steady

    if (parts := read_steady(path)) is not None:
        is_edited, rom = parts.pop("edited"), SteadyROM(**parts)
        return rom if is_edited else rom.seal()
    with closure_like(closure):
        parts = read_rom(path)
    trust = parts.pop("trust")
    return ROM(**parts).with_trust(trust)


@entry_point
def export(
    data: Any,
    path: PathLike,
    *,
    name: str | None = None,
    mesh: Mesh | None = None,
    initial: Any = None,
    sensors: "Wanted | None" = None,
    parameters: GivenParameters = None,
) -> None:
    """Write `Snapshots`, the modes of a `Basis`, or a `ROM`, in the format that the suffix names.

    .h5, .npy, .mat, .csv and .nc need nothing more. .xdmf and .pvd, for ParaView, need a mesh.
    CASE/NAME.foam, or the folder of an OpenFOAM case, gets time folders. Modes are a series with
    times 1, 2, ... A model becomes .c or .fmu, and takes the last three arguments. `Steady` with
    one run is written with no time, also as .vtu or .npz.

    Args:
        name: of a single field. Default: what its source called it, or "u". For a model, what its
            functions start with. Default: the file's name.
        initial: a full state, recent `Snapshots` or an estimate. Default: the first snapshot.
        sensors: the unknowns that become outputs, beside the named ones. Default: all, up to 100.
        parameters: their default values. Default: those of the last training run.
    """
    if isinstance(data, FittedModel):
        from ddvms_jax.codegen.write import export_model

        return export_model(data, Path(path), name, initial, sensors, parameters)
    if any(x is not None for x in (initial, sensors, parameters)):
        raise InputError("initial, sensors and parameters are for a model. Leave them out.")
    from ddvms_jax.formats.export import write

    return write.export(data, path, name=name, mesh=mesh)
