"""One trajectory of a full-order model."""

import copy
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.rows import window
from ddvms_jax.data.sources import NO_SOURCES, Sources
from ddvms_jax.data.stored import StoredStates
from ddvms_jax.data.variables import as_variables
from ddvms_jax.errors import InputError
from ddvms_jax.storage.snapshots import write_snapshots


class Snapshots:
    """States at increasing times.

    `states` is (times, unknowns), or (times, *field_shape), and is kept as (times, unknowns).
    `parameters` are the physical parameters of this run, and `inputs` its controls at each time.
    `variables` names the blocks of unknowns, in order, each with its size or its shape.
    `outputs` are what a model should also give, by name: each an array (times, ...), or snapshots.

    Unknowns that are NaN at all times are `missing`. They are left out of a fit.
    """

    states: Float[np.ndarray, "times unknowns"] | StoredStates
    times: Float[np.ndarray, " times"]
    field_shape: tuple[int, ...]
    sources: Sources = NO_SOURCES

    def __init__(
        self,
        states: Float[ArrayLike, "times *field"] | StoredStates,
        times: Float[ArrayLike, " times"],
        *,
        parameters: Float[ArrayLike, "*parameters"] | None = None,
        inputs: Float[ArrayLike, "times *inputs"] | None = None,
        mesh: Mesh | None = None,
        variables: Mapping[str, int | tuple[int, ...]] | None = None,
        outputs: Mapping[str, Any] | None = None,
    ) -> None:
        self.times = checks.increasing_times(times)
        if isinstance(states, StoredStates):
            self.states, shape = states, (len(states), *states.array.shape[1:])
            _check_shape(shape, len(self.times))
            self.missing = states.missing
        else:
            if hasattr(states, "shape"):
                check_size(states.shape, "The states", "Open them with load_snapshots")
            array = checks.real_array(states, "the states")
            shape = array.shape
            _check_shape(shape, len(self.times))
            self.states = array.reshape(len(array), -1)
            self.missing = checks.missing_in(self.states[0])
            checks.check_finite_states(self.states, self.missing)
        self.field_shape = shape[1:]
        self.mesh = mesh
        self.variables = as_variables(variables, self.states.shape[1])
        self.parameters = self.inputs = None
        if parameters is not None:
            self.parameters = checks.finite_array(parameters, "the parameters").ravel()
        if inputs is not None:
            values = checks.finite_array(inputs, "the inputs")
            if values.shape[:1] != self.times.shape:
                raise InputError(
                    f"The inputs have shape {values.shape}. Give a row for each of the "
                    f"{len(self.times)} times."
                )
            self.inputs = values.reshape(len(values), -1)
        if not isinstance(outputs, Mapping | None):
            raise InputError('Give the outputs by name, such as outputs={"drag": drag}.')
        self.output_series = {
            str(name): _output_series(name, values, self.times)
            for name, values in (outputs or {}).items()
        }

    @property
    def outputs(self) -> dict[str, Any]:
        """Each as (times, *shape). One that stays on disk is (times, values)."""
        return {
            name: x.states
            if isinstance(x.states, StoredStates)
            else x.states.reshape((len(x), *x.field_shape))
            for name, x in self.output_series.items()
        }

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        named = f", variables {self.variables}" if self.variables else ""
        return (
            f"Snapshots({len(self)} times from {self.times[0]:g} to {self.times[-1]:g}, "
            f"field of shape {self.field_shape}{named})"
        )

    def variable(self, name: str) -> Float[np.ndarray, "times *shape"]:
        """One variable's values."""
        variable = self.variables.named(name)
        return self.states[:, variable.unknowns].reshape((len(self), *variable.shape))

    def between(self, start: float = -math.inf, stop: float = math.inf, every: int = 1) -> Self:
        """Every `every`-th snapshot from `start` to `stop`, both included. Nothing is copied."""
        rows = window(self.times, start, stop, checks.whole_number(every, "every"))
        if len(self.times[rows]) == 0:
            raise InputError(f"There are no snapshots from t = {start:g} to {stop:g}. Widen it.")
        return self._at(rows)

    def _at(self, rows: slice) -> Self:
        part = copy.copy(self)
        part.times = self.times[rows]
        part.output_series = {name: x._at(rows) for name, x in self.output_series.items()}
        part.inputs = None if self.inputs is None else self.inputs[rows]
        if isinstance(self.states, StoredStates):
            part.states = self.states.at(rows)
        else:
            part.states = self.states[rows]
        return part

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned HDF5 file, which `load_snapshots` reads with no options."""
        write_snapshots(path, self)


def _output_series(name: str, values: Any, times: np.ndarray) -> Snapshots:
    try:
        if isinstance(values, Snapshots):
            if len(values) != len(times) or np.abs(values.times - times).max() > 1e-6 * np.ptp(
                times
            ):
                raise InputError("It has other times than the states. Cut both with between().")
            return values
        scalar = not isinstance(values, StoredStates) and np.ndim(values) == 1
        series = Snapshots(np.asarray(values)[:, None] if scalar else values, times)
    except InputError as error:
        cause = (
            str(error).replace("The states", "Its values").replace("the states: time", "them: time")
        )
        raise InputError(f"The output {name!r} cannot be used. {cause}") from None
    series.field_shape = () if scalar else series.field_shape
    return series


def as_runs(snapshots: Any) -> tuple[Snapshots, ...]:
    """One or several trajectories of the same field."""
    runs = tuple(snapshots) if isinstance(snapshots, Sequence) else (snapshots,)
    if not runs or not all(isinstance(run, Snapshots) for run in runs):
        raise InputError(
            f"Expected snapshots, got {type(snapshots).__name__}. Use Snapshots(states, times) or "
            "load_snapshots(path), or a list of those."
        )
    if min(map(len, runs)) < 2:
        raise InputError("Too few snapshots: a trajectory has only 1. Give more than r.")
    shapes = sorted({run.field_shape for run in runs})
    if len(shapes) > 1:
        raise InputError(f"The trajectories have fields of shapes {shapes}. Put them on one mesh.")
    if len({run.variables.members for run in runs}) > 1:
        raise InputError("The trajectories name different variables. Give each the same ones.")
    if len({None if run.missing is None else run.missing.tobytes() for run in runs}) > 1:
        raise InputError("The trajectories lack different unknowns. Mask the same ones in each.")
    if (
        len(
            {
                tuple((k, x.field_shape) for k, x in sorted(run.output_series.items()))
                for run in runs
            }
        )
        > 1
    ):
        raise InputError("The trajectories have different outputs. Give each the same ones.")
    return runs


def _check_shape(shape: tuple[int, ...], times: int) -> None:
    if len(shape) < 2 or 0 in shape[1:]:
        raise InputError(f"The states have shape {shape}. Give an array (times, unknowns).")
    if shape[0] != times:
        fix = "Transpose the states" if times in shape[1:] else "Give one time for each snapshot"
        raise InputError(
            f"The states have shape {shape}, but there are {times} times. {fix}: time comes first."
        )
