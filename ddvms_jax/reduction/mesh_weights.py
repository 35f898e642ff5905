"""An inner product from the mesh: cell volumes, lumped nodal masses, or areas on a sphere."""

import math

import numpy as np
from jaxtyping import Float

from ddvms_jax.data import checks
from ddvms_jax.data.cells import cell_sizes, point_sizes
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError
from ddvms_jax.snapshots import Snapshots

#: A mesh is strongly graded if its large cells are this many times its small ones.
_GRADED = 10.0


def mesh_weights(snapshots: Snapshots, word: str = "mesh") -> Float[np.ndarray, " unknowns"]:
    checks.one_of(word, "The inner product", ["mesh"])
    if (mesh := snapshots.mesh) is None:
        raise InputError("The snapshots have no mesh to take weights from. Give weights, or mesh=.")
    weights, found = np.empty(snapshots.layout.size), {}
    for part in snapshots.layout.parts:
        if part.shape not in found:
            found[part.shape] = _on_field(mesh, part.shape)
        weights[part.unknowns] = found[part.shape]
    return np.tile(weights, 1 + snapshots.paired)


def grading_note(snapshots: Snapshots) -> tuple[str, ...]:
    """For a fit with no inner product."""
    try:
        small, large = np.quantile(mesh_weights(snapshots), [0.05, 0.95])
    except InputError:
        return ()
    note = (
        f"The mesh's cells differ {large / small:.0f} times in size, and each unknown counted "
        'alike. To weigh them by size, use inner_product="mesh" (--mass mesh).'
    )
    return (note,) if large > _GRADED * small else ()


def _on_field(mesh: Mesh, shape: tuple[int, ...]) -> Float[np.ndarray, " size"]:
    size = math.prod(shape)
    if mesh.geographic and size % len(mesh.points) == 0:
        # Each level of a field with depth has the same areas.
        areas = point_sizes(mesh) * np.cos(np.radians(mesh.points[:, 1]))
        levels = math.prod(shape[-2:]) == len(areas)
        weights = (np.tile if levels else np.repeat)(areas, size // len(areas))
    else:
        sizes = point_sizes(mesh) if mesh.holds_on_points(shape) else cell_sizes(mesh)
        weights = np.repeat(sizes, size // len(sizes))
    if not weights.any():
        raise InputError("The mesh has points but no cells, and so no sizes. Give the weights.")
    # A pole, or a cell of the boundary, has no size, but an inner product must be definite.
    return np.maximum(weights, weights[weights > 1e-12 * weights.max()].min())
