"""Solutions that have no time: one for each set of parameters."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from ddvms_jax.data import checks
from ddvms_jax.data.layout import Layout
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.named import numbered
from ddvms_jax.data.parameters import split_by_name
from ddvms_jax.errors import InputError
from ddvms_jax.snapshots import Snapshots, States


class Steady:
    """The runs of a steady study.

    Args:
        states: (runs, unknowns), or (runs, *field_shape). As in `Snapshots`, they may be complex
            or have gaps, and are copied.
        parameters: a row for each run: an array, a dictionary of columns, a list of dictionaries
            or a frame. All but an array give them names.
        variables: names the blocks of unknowns, in order, each with its size or its shape.
        outputs: what a model should also give, by name: each an array (runs, ...).
        like: data or a model, whose mesh, names and coordinates these take.
    """

    #: The states as snapshots, whose times count the runs.
    series: Snapshots
    parameters: Float[np.ndarray, "runs parameters"]
    #: One for each parameter, or none if they are known only by their order.
    parameter_names: tuple[str, ...]

    def __init__(
        self,
        states: Inexact[ArrayLike, "runs *field"],
        parameters: Any,
        *,
        mesh: Mesh | None = None,
        variables: Mapping[str, int | tuple[int, ...]] | None = None,
        outputs: Mapping[str, Any] | None = None,
        like: Any = None,
    ) -> None:
        self.parameters, self.parameter_names = _read_table(parameters)
        if hasattr(outputs, "columns"):
            outputs = split_by_name(outputs)
        count = len(self.parameters)
        _check_rows(states, count, "The states", axes=2)
        for name, values in outputs.items() if isinstance(outputs, Mapping) else ():
            _check_rows(values, count, f"The values of the output {name!r}", axes=1)
        described = {"mesh": mesh, "variables": variables, "outputs": outputs, "like": like}
        self.series = Snapshots(states, np.arange(float(count)), **described)

    @classmethod
    def of_series(cls, series: Snapshots, parameters: Any) -> Self:
        """With a run for each snapshot. Nothing is copied."""
        steady = cls.__new__(cls)
        steady.parameters, steady.parameter_names = _read_table(parameters)
        _check_rows(series.states, len(steady.parameters), "The states", axes=2)
        steady.series = series
        return steady

    @property
    def states(self) -> States:
        return self.series.states

    @property
    def outputs(self) -> dict[str, Any]:
        return self.series.outputs

    @property
    def layout(self) -> Layout:
        return self.series.layout

    @property
    def epoch(self) -> None:
        return None

    @property
    def sources(self) -> Any:
        return self.series.sources

    def __len__(self) -> int:
        return len(self.parameters)

    def __repr__(self) -> str:
        names = ", ".join(self.parameter_names) or f"{self.parameters.shape[1]} parameter(s)"
        return f"Steady({len(self)} runs in {names}, field of shape {self.layout.shape})"


def _read_table(given: Any) -> tuple[Float[np.ndarray, "runs parameters"], tuple[str, ...]]:
    if isinstance(given, list | tuple) and given and all(isinstance(x, Mapping) for x in given):
        if any(set(row) != set(given[0]) for row in given):
            raise InputError("The runs name different parameters. Give each the same ones.")
        given = {name: [row[name] for row in given] for name in given[0]}
    if isinstance(getattr(given, "name", None), str) and np.ndim(given) == 1:
        given = {given.name: given}
    columns = split_by_name(given)
    tables = {
        name: checks.finite_array(values, f"the parameter {name!r}" if name else "the parameters")
        for name, values in ({"": given} if columns is None else columns).items()
    }
    shapes = {x.shape[:1] for x in tables.values()}
    if len(shapes) != 1 or not all(x.ndim in (1, 2) and x.size for x in tables.values()):
        found = ", ".join(str(x.shape) for x in tables.values()) or "no columns"
        raise InputError(f"The parameters have the shapes {found}. Give a row for each run.")
    tables = {name: x.reshape(len(x), -1) for name, x in tables.items()}
    names = (x for name, table in tables.items() if name for x in numbered(name, table.shape[1]))
    return np.hstack(list(tables.values())), tuple(names)


def _check_rows(values: Any, count: int, what: str, axes: int) -> None:
    try:
        shape = getattr(values, "shape", None) or np.shape(values)
    except ValueError:
        raise InputError(f"{what} differ in shape between runs. Put them on one mesh.") from None
    if len(shape) < axes or shape[0] != count:
        fix = "Transpose them" if count in shape[1:] else "Give a row for each run"
        raise InputError(f"{what} have shape {shape}, but there are {count} runs. {fix}.")
