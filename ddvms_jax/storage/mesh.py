"""A mesh inside one of our files."""

import h5py

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.storage.files import read_array


def write_mesh(parent: h5py.Group, mesh: Mesh | None) -> None:
    if mesh is None:
        return
    parent["mesh/points"] = mesh.points
    for index, (kind, corners) in enumerate(mesh.cells):
        parent.create_dataset(f"mesh/cells/{index}", data=corners).attrs["type"] = kind


def read_mesh(parent: h5py.Group) -> Mesh | None:
    if "mesh" not in parent:
        return None
    stored = parent["mesh"].get("cells", {})
    blocks = [stored[str(index)] for index in range(len(stored))]
    cells = [(str(block.attrs["type"]), read_array(block)) for block in blocks]
    return Mesh(read_array(parent["mesh/points"]), cells)
