"""Snapshots as the scalars, vectors and tensors that lie on their mesh, a time at once."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ddvms_jax.data.rows import spans
from ddvms_jax.formats.align.fields import short_name
from ddvms_jax.progress import progress_bar
from ddvms_jax.snapshots import Snapshots


class MeshField(NamedTuple):
    """`unknowns` has a row for each of its points or cells. `part` makes complex values real."""

    name: str
    unknowns: np.ndarray
    on_points: bool
    part: Callable[[np.ndarray], np.ndarray]
    padded: bool = True

    def of(self, frame: np.ndarray) -> np.ndarray:
        """ParaView takes a field for a vector only if it has three components."""
        values = self.part(frame[self.unknowns])
        if values.shape[1] == 2 and self.padded:
            return np.pad(values, ((0, 0), (0, 1)))
        return values[:, 0] if values.shape[1] == 1 else values


def frames(series: Snapshots, outputs: Iterable[Snapshots] = ()) -> Iterator[np.ndarray]:
    """Each flattened state, followed by these outputs."""
    with progress_bar("Writing", len(series)) as advance:
        for rows in spans(0, len(series), series.states.shape[1]):
            for frame in np.hstack([part.states[rows] for part in (series, *outputs)]):
                yield frame
                advance(1)


def name_of(series: Snapshots, name: str | None) -> str:
    """Of a state that is one field."""
    vectors = series.variables.vectors()
    known_name = next(iter(vectors)) if len(vectors) == 1 else series.labels.name
    return name or short_name(known_name or "u")


def real_parts(series: Snapshots, name: str) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    if series.dtype is complex:
        return {f"{name}_real": np.real, f"{name}_imag": np.imag}
    return {name: np.real}


def mesh_fields(series: Snapshots, name: str | None, padded: bool = True) -> list[MeshField]:
    """The state's, and then the outputs'. They index what `mesh_frames` gives."""
    mesh, first = series.mesh, series.states.shape[1]
    assert mesh is not None
    quantities = series.variables.quantities(first)
    shapes = {key: members[0].shape for key, members in series.variables.vectors().items()}
    found = [
        (
            key if len(quantities) > 1 else name_of(series, name),
            series,
            shapes.get(key, series.field_shape),
            unknowns,
        )
        for key, unknowns in quantities.items()
    ]
    for key, output in _on_the_mesh(series).items():
        found.append(
            (
                key,
                output,
                output.field_shape,
                np.arange(first, first := first + output.states.shape[1]),
            )
        )
    fields = []
    for key, snapshots, shape, unknowns in found:
        on_points = mesh.holds_on_points(shape)
        rows = unknowns.reshape(len(mesh.points) if on_points else mesh.cell_count, -1)
        fields += [
            MeshField(k, rows, on_points, part, padded)
            for k, part in real_parts(snapshots, key).items()
        ]
    return fields


def mesh_frames(series: Snapshots) -> Iterator[np.ndarray]:
    return frames(series, _on_the_mesh(series).values())


def _on_the_mesh(series: Snapshots) -> dict[str, Snapshots]:
    """The outputs that are fields on it."""
    assert series.mesh is not None
    counts = {len(series.mesh.points), series.mesh.cell_count} - {1}
    return {
        k: x for k, x in series.output_series.items() if counts & set(np.cumprod(x.field_shape))
    }
