"""Single snapshots, gathered one by one into the runs of a steady study."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data.layout import Layout
from ddvms_jax.data.limits import IN_MEMORY_BYTES, memory_limit
from ddvms_jax.data.matching import ElsewhereError
from ddvms_jax.data.sources import Sources
from ddvms_jax.data.stored import StoredStates
from ddvms_jax.errors import InputError, say
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.steady import Steady
from ddvms_jax.storage.ownership import Fresh
from ddvms_jax.storage.spool import Spool


def stack_runs(
    runs: Iterable[tuple[str, Snapshots]], count: int, outputs: Mapping[str, np.ndarray]
) -> Steady:
    """Each run comes with its name. It is let go once copied, so the data is held only once."""
    fields: dict[str | None, _Rows] = {}
    parameters, labels, paths = [], [], list[Path]()
    for index, (name, run) in enumerate(runs):
        parts: dict[str | None, Snapshots] = {None: run}
        parts |= {k: x.changed(mesh=run.mesh) for k, x in run.output_series.items()}.items()
        fields = fields or {key: _Rows(part, count) for key, part in parts.items()}
        if parts.keys() != fields.keys():
            raise InputError(f"{name} has other outputs than the first run. Give each the same.")
        for key, part in parts.items():
            fields[key].put(index, part, name if key is None else f"{name}, in {key!r},")
        parameters.append(_get_parameters(run, name))
        paths += run.sources.paths
        labels.append(run.labels)
    if len({np.size(x) for x in parameters}) > 1:
        raise InputError("The runs have different parameters. Give each the same ones.")
    states = fields.pop(None)
    series = Snapshots(
        states.finish(),
        np.arange(float(count)),
        mesh=states.layout.mesh,
        variables=states.layout.variables,
        outputs={str(key): rows.finish() for key, rows in fields.items()} | dict(outputs),
    )
    shared = labels[0].keep_shared(labels[1:])
    return Steady.of_series(series.changed(labels=shared, sources=Sources.of(paths)), parameters)


def _get_parameters(run: Snapshots, name: str) -> Any:
    if run.parameters is None:
        raise InputError(
            f"{name} has no parameters, and steady runs differ by nothing else. List the files in "
            "a table with a column for each, or name their variables in parameters=."
        )
    named = dict(zip(run.parameter_names, run.parameters.tolist(), strict=False))
    return named or run.parameters


class _Rows:
    """One field of all the runs, in the first run's order. A large one goes to a temporary file."""

    def __init__(self, first: Snapshots, count: int) -> None:
        self.layout, self._dtype = first.layout, first.dtype
        shape = (count, *self.layout.shape)
        size = np.dtype(first.dtype).itemsize * math.prod(shape)
        self._rows: np.ndarray | Spool = (
            Spool(shape, first.dtype)
            if self.layout.shape and size > min(IN_MEMORY_BYTES, memory_limit())
            else np.empty(shape, first.dtype)
        )

    def put(self, index: int, run: Snapshots, who: str) -> None:
        values = _match(run, self.layout, who).states[0]
        if run.dtype is complex and self._dtype is not complex:
            if isinstance(self._rows, Spool):
                raise InputError(f"{who} is complex, but the first run is not. List it first.")
            self._rows, self._dtype = self._rows.astype(complex), complex
        if isinstance(self._rows, Spool):
            self._rows.write(index, 0, values)
        else:
            self._rows[index] = values.reshape(self.layout.shape)

    def finish(self) -> Any:
        if isinstance(self._rows, Spool):
            array = self._rows.array()
            return StoredStates(array, np.arange(array.shape[0]), self._dtype is complex)
        return Fresh(self._rows) if self._rows.ndim > 1 else self._rows


def _match(run: Snapshots, wanted: Layout, who: str) -> Snapshots:
    try:
        matched = run.matched(wanted, who)
    except ElsewhereError:
        if run.layout.shape != wanted.shape:
            raise
        # The shape of a domain may be a parameter.
        say(
            "The runs' points lie in different places, so their unknowns were matched by their "
            "order. Exports show them on the first run's mesh."
        )
        matched = run.changed(mesh=wanted.mesh).matched(wanted._replace(labels=run.labels), who)
    given = matched.layout
    # A grid and the list of its points are told to be the same by their meshes.
    is_placed = given.size == wanted.size and given.mesh is not None and wanted.mesh is not None
    is_flat = given.size == wanted.size and 1 in (len(given.shape), len(wanted.shape))
    if given.shape != wanted.shape and not (is_placed or is_flat):
        raise InputError(
            f"{who} holds a field of shape {given.shape}, but the first run has {wanted.shape}. "
            "Put the runs on one mesh, and give each the same fields."
        )
    if run.layout.size > given.size:
        say("Some runs have unknowns that the first lacks, and those were left out.")
    return matched
