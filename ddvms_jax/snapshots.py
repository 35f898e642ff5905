"""One trajectory of a full-order model."""

import copy
import math
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Inexact

from ddvms_jax.data import checks
from ddvms_jax.data.dates import Epoch, is_dates, moment, on_clock, with_epoch
from ddvms_jax.data.gaps import FillDoubt, Gaps
from ddvms_jax.data.labels import NO_LABELS, Labels
from ddvms_jax.data.layout import Layout, unknown_order
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.named import Named
from ddvms_jax.data.origins import find_origin
from ddvms_jax.data.parameters import read_run_parameters
from ddvms_jax.data.rows import spans, window
from ddvms_jax.data.sources import NO_SOURCES, Sources
from ddvms_jax.data.stored import Slab, StoredArray, StoredStates
from ddvms_jax.data.variables import as_variables
from ddvms_jax.errors import InputError
from ddvms_jax.storage.ownership import Fresh, find_mapping, take_states, view_states
from ddvms_jax.storage.spool import spool_array

States = Inexact[np.ndarray, "times unknowns"] | StoredStates


class Snapshots:
    """States at increasing times.

    Args:
        states: (times, unknowns), or (times, *field_shape). They are kept as (times, unknowns), and
            may be complex. A value that is NaN or masked is missing. An unknown that has no value
            at any time is left out of a fit, and other gaps are filled.
        times: numbers, or dates. Dates become seconds since the first, and stay as `dates`.
        parameters: the physical parameters of this run. A dictionary or a pandas row gives them
            names, by which they are matched.
        inputs: its controls at each time. A dictionary or a pandas frame gives them names.
        variables: names the blocks of unknowns, in order, each with its size or its shape.
        outputs: what a model should also give, by name: each an array (times, ...), or snapshots.
        like: snapshots or a model, whose mesh, names, coordinates and clock these take. They are
            never written over the files that those came from.

    The arrays are copied, so the caller may fill them again. States that are read-only on disk
    stay there, and the copy of large ones is kept in a temporary file.
    """

    states: States
    times: Float[np.ndarray, " times"]
    field_shape: tuple[int, ...]
    epoch: Epoch | None
    labels: Labels
    #: One for each parameter, or none if they are known only by their order.
    parameter_names: tuple[str, ...] = ()
    sources: Sources = NO_SOURCES
    #: Whether a state is the real parts of a complex one, and then its imaginary parts.
    paired = False
    #: What was done to the data to make it fit for a model.
    notes: tuple[str, ...] = ()
    #: Of the values that were filled, in this run and those that were fitted with it.
    doubt: FillDoubt | None = None

    def __init__(
        self,
        states: Inexact[ArrayLike, "times *field"] | StoredStates | Fresh,
        times: Any,
        *,
        parameters: Any = None,
        inputs: Any = None,
        mesh: Mesh | None = None,
        variables: Mapping[str, int | tuple[int, ...]] | None = None,
        outputs: Mapping[str, Any] | None = None,
        like: Any = None,
    ) -> None:
        if like is not None and not hasattr(like, "layout"):
            raise InputError(f"like is {type(like).__name__}. Give snapshots, or a fitted model.")
        times, self.epoch = with_epoch(times, None if like is None else like.epoch)
        self.times = checks.increasing_times(times).copy()
        self._take(states)
        self.labels, self.mesh = Labels.of_array(states, timed=True), mesh
        if self.labels.coordinates:
            self.labels = copy.deepcopy(self.labels)
        if like is not None:
            if (layout := like.layout).size != self.states.shape[1]:
                raise InputError(
                    f"The states have {self.states.shape[1]} unknowns, but those of like= have "
                    f"{layout.size}. Give whole states."
                )
            self.field_shape, self.labels, self.mesh = (
                layout.shape,
                layout.labels,
                mesh or layout.mesh,
            )
            variables = variables or layout.variables
        self.variables = as_variables(variables, self.states.shape[1])
        if parameters is None:
            parameters = Labels.of_array(states, timed=True).parameters or None
        self.parameters, self.parameter_names = read_run_parameters(parameters, len(self))
        self.inputs = None
        self.input_names: tuple[str, ...] = ()
        if inputs is not None:
            self.inputs, self.input_names = self._input_table(Named.of(inputs))
        if not isinstance(outputs, Mapping | None):
            raise InputError('Give the outputs by name, such as outputs={"drag": drag}.')
        self.output_series = {
            str(name): _output_series(name, values, self)
            for name, values in (outputs or {}).items()
        }
        origins = (states, getattr(like, "basis", like), *self.output_series.values())
        self.sources = sum(map(_sources_of, origins), NO_SOURCES)

    @property
    def outputs(self) -> dict[str, Any]:
        """Each as (times, *shape). One that stays on disk is (times, values)."""
        return {
            name: x.states
            if isinstance(x.states, StoredStates)
            else x.states.reshape((len(x), *x.field_shape))
            for name, x in self.output_series.items()
        }

    @property
    def dates(self) -> Any:
        """The times as dates, or None if they came as numbers."""
        return self.epoch.dates(self.times) if self.epoch and self.epoch.has_dates else None

    @property
    def missing(self) -> Bool[np.ndarray, " unknowns"] | None:
        """The unknowns that have no value at any time, if there are some."""
        return self.gaps.missing

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps.of(self.states[rows] for rows in spans(0, len(self), self.states.shape[1]))

    @property
    def dtype(self) -> type:
        states = self.states
        is_complex = (
            states.is_complex if isinstance(states, StoredStates) else states.dtype.kind == "c"
        )
        return complex if is_complex else float

    @property
    def layout(self) -> Layout:
        """As its user knows it, even if it is `paired`."""
        layout = Layout(self.field_shape, self.variables, self.mesh, self.labels)
        return layout.unpaired() if self.paired else layout

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        named = f", variables {self.variables}" if self.variables else ""
        first, last = (moment(t, self.epoch).removeprefix("t = ") for t in self.times[[0, -1]])
        field = "complex field" if self.dtype is complex else "field"
        return (
            f"Snapshots({len(self)} times from {first} to {last}, "
            f"{field} of shape {self.field_shape}{named})"
        )

    def variable(self, name: str) -> Inexact[np.ndarray, "times *shape"]:
        """One variable's values, or one column's."""
        if name in self.labels.columns:
            return self.states[:, self.labels.columns.index(name)]
        if name == self.labels.name and not self.variables:
            return self.states[:].reshape((len(self), *self.field_shape))
        variable = self.variables.named(name)
        return self.states[:, variable.unknowns].reshape((len(self), *variable.shape))

    def between(self, start: Any = -math.inf, stop: Any = math.inf, every: int = 1) -> Self:
        """Every `every`-th snapshot from `start` to `stop`, both included. Nothing is copied."""
        start, stop = (float(on_clock(end, self.epoch)) for end in (start, stop))
        rows = window(self.times, start, stop, checks.whole_number(every, "every"))
        if len(self.times[rows]) == 0:
            raise InputError(f"There are no snapshots from t = {start:g} to {stop:g}. Widen it.")
        return self.rows(rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned HDF5 file, which `load_snapshots` reads with no options."""
        from ddvms_jax.storage.snapshots import write_snapshots

        write_snapshots(path, self)

    def changed(self, **parts: Any) -> Self:
        """A copy with other attributes. Those are not checked."""
        other = copy.copy(self)
        if "states" in parts:
            vars(other).pop("gaps", None)
        vars(other).update(parts)
        return other

    def rows(self, rows: slice | np.ndarray) -> Self:
        states = self.states
        part = self.changed(
            times=self.times[rows],
            states=states.at(rows) if isinstance(states, StoredStates) else states[rows],
            inputs=None if self.inputs is None else self.inputs[rows],
            output_series={name: x.rows(rows) for name, x in self.output_series.items()},
        )
        known = vars(self).get("gaps")
        return part.changed(gaps=known) if known is not None and not known.count else part

    def matched(self, wanted: Layout, who: str) -> Self:
        """With its unknowns in the wanted order. `who` names these snapshots in an error."""
        if self.paired or (order := unknown_order(self.layout, wanted, who)) is None:
            return self
        given = self.states
        if isinstance(given, StoredStates):
            array = spool_array(given.array.taking(given.rows).arranged(order, wanted.shape))
            states: States = StoredStates(array, np.arange(len(given)), given.is_complex)
        else:
            states = given[:, order]
        return self.changed(states=states, field_shape=wanted.shape, **_describe(wanted))

    def in_pairs(self) -> Self:
        """As real numbers, which is how complex data is fitted."""
        if self.paired:
            return self
        given, shape = self.states, (2, *self.field_shape)
        if isinstance(given, StoredStates):

            def read(slab: Slab) -> np.ndarray:
                return np.stack(parts_of(given.array.read((slab[0], *slab[2:]))), axis=1)[
                    :, slab[1]
                ]

            states: States = StoredStates(
                StoredArray((given.array.shape[0], *shape), read), given.rows
            )
        else:
            states = np.hstack(parts_of(given))
        variables = self.variables.paired(given.shape[1])
        return self.changed(states=states, field_shape=shape, variables=variables, paired=True)

    def in_unit_of(self, epoch: Epoch | None) -> Self:
        """Its times still count from their own origin."""
        if epoch is None or self.epoch is None or epoch.unit == self.epoch.unit:
            return self
        rescaled = self.epoch.in_unit_of(epoch)
        return self.changed(times=rescaled.converted(self.times, self.epoch), epoch=rescaled)

    def _take(self, given: Any) -> None:
        view = view_states(given)
        shape = (len(view), *view.array.shape[1:]) if isinstance(view, StoredStates) else view.shape
        _check_shape(shape, len(self))
        self.field_shape, size = shape[1:], math.prod(shape[1:])
        if isinstance(view, StoredStates):
            self.states = view
            return
        # This refuses what is infinite. The view is scanned, so that a copy on disk stays there.
        self.gaps = Gaps.of(view[rows].reshape(-1, size) for rows in spans(0, len(self), size))
        self.states = take_states(view, given).reshape(-1, size)

    def _input_table(self, given: Named) -> tuple[np.ndarray, tuple[str, ...]]:
        values = checks.real_array(given.values, "the inputs")
        if self.epoch and is_dates(given.clock):
            values = values[_rows_at(self.times, self.epoch.times(given.clock), "The inputs")]
        if values.shape[:1] != self.times.shape:
            raise InputError(
                f"The inputs have shape {values.shape}. Give a row for each of the "
                f"{len(self.times)} times."
            )
        values = values.reshape(len(values), -1)
        if np.isinf(values).any() or np.isnan(values).all(axis=0).any():
            raise InputError("An input holds inf, or is NaN at all times. Remove or replace it.")
        return values.copy(), given.names


def parts_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The real and the imaginary ones. Where a value is missing, both are."""
    gaps = np.isnan(values)
    return np.where(gaps, np.nan, values.real), np.where(gaps, np.nan, values.imag)


def _describe(layout: Layout) -> dict[str, Any]:
    return {"variables": layout.variables, "mesh": layout.mesh, "labels": layout.labels}


def _sources_of(given: Any) -> Sources:
    """Those of snapshots or a basis, or the files behind an array or an xarray object."""
    if (mapping := find_mapping(given)) is not None:
        return Sources.of([str(mapping.filename)])
    if isinstance(given, np.ndarray):
        return find_origin(given)
    if hasattr(given, "coords") and "source" in given.encoding:
        return Sources.of([given.encoding["source"]])
    sources = getattr(given, "sources", None)
    return sources if isinstance(sources, Sources) else NO_SOURCES


def _rows_at(wanted: np.ndarray, times: np.ndarray, who: str) -> np.ndarray:
    slack, order = 1e-3 * np.diff(wanted).min(initial=np.ptp(times) or 1), np.argsort(times)
    rows = order[np.searchsorted(times[order], wanted - slack).clip(max=len(times) - 1)]
    if np.abs(times[rows] - wanted).max() > slack:
        raise InputError(f"{who} lack some of the states' times. Cut both with between().")
    return rows


def _output_series(name: str, values: Any, states: Snapshots) -> Snapshots:
    times, epoch = states.times, states.epoch
    try:
        if isinstance(values, Snapshots):
            output_times = epoch.converted(values.times, values.epoch) if epoch else values.times
            same = len(output_times) == len(times) and np.abs(
                output_times - times
            ).max() <= 1e-6 * np.ptp(times)
            return values if same else values.rows(_rows_at(times, output_times, "Its values"))
        if epoch and hasattr(values, "iloc") and is_dates(values.index):
            values = values.iloc[_rows_at(times, epoch.times(values.index), "Its values")]
        scalar = not isinstance(values, StoredStates | Fresh) and np.ndim(values) == 1
        series = Snapshots(checks.number_array(values, "it")[:, None] if scalar else values, times)
    except InputError as error:
        cause = (
            str(error).replace("The states", "Its values").replace("the states: time", "them: time")
        )
        raise InputError(f"The output {name!r} cannot be used. {cause}") from None
    return series.changed(field_shape=() if scalar else series.field_shape, labels=NO_LABELS)


def _check_shape(shape: tuple[int, ...], times: int) -> None:
    if len(shape) < 2 or 0 in shape[1:]:
        raise InputError(f"The states have shape {shape}. Give an array (times, unknowns).")
    if len(shape) > 2 and shape[0] != times == shape[1]:
        raise InputError(
            f"The states have shape {shape}, but there are {times} times. If the first axis is a "
            "batch of runs, give a list: [Snapshots(u, times) for u in states]. If not, transpose "
            "the states: time comes first."
        )
    if shape[0] != times:
        fix = "Transpose the states" if times in shape[1:] else "Give one time for each snapshot"
        raise InputError(
            f"The states have shape {shape}, but there are {times} times. {fix}: time comes first."
        )
