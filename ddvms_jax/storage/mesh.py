"""A mesh inside one of our files."""

import h5py

from ddvms_jax.data.mesh import Mesh
from ddvms_jax.storage.files import read_array
from ddvms_jax.storage.storables import read_storables, write_storables


def write_mesh(parent: h5py.Group, mesh: Mesh | None) -> None:
    if mesh is not None:
        write_storables(parent.create_group("mesh"), mesh)


def read_mesh(parent: h5py.Group) -> Mesh | None:
    if "mesh" not in parent:
        return None
    if "structure" in parent["mesh"]:
        return read_storables(parent["mesh"])
    # Version 1 had a dataset for each block.
    stored = parent["mesh"].get("cells", {})
    blocks = [stored[str(index)] for index in range(len(stored))]
    cells = [(str(block.attrs["type"]), read_array(block)) for block in blocks]
    return Mesh(read_array(parent["mesh/points"]), cells)
