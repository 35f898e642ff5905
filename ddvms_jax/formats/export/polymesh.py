"""A mesh of solid cells as OpenFOAM holds it: faces, each with the cells on its two sides."""

from pathlib import Path

import numpy as np

from ddvms_jax.data.cells import cell_centres, dimension, faces, in_three_dimensions
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError
from ddvms_jax.storage import files


def header(kind: str, name: str, **entries: str) -> str:
    every = {"version": "2.0", "format": "ascii", "class": kind, "object": name} | entries
    return "FoamFile\n{\n" + "".join(f"    {k} {x};\n" for k, x in every.items()) + "}\n\n"


def write_polymesh(mesh: Mesh, folder: Path) -> None:
    if dimension(mesh) < 3:
        raise InputError("OpenFOAM needs a mesh of solid cells. Use .pvd.")
    points, sides = _sides(mesh)
    inner = sorted((face[0][0], face[1][0], face[0][1]) for face in sides if len(face) > 1)
    outer = sorted(face[0] for face in sides if len(face) == 1)
    patch = f"boundary {{ type patch; nFaces {len(outer)}; startFace {len(inner)}; }}"
    polygons = [x[2] for x in inner] + [x[1] for x in outer]
    lists: dict[str, tuple[str, list]] = {
        "points": ("vectorField", ["({!r} {!r} {!r})".format(*x) for x in points.tolist()]),
        "faces": ("faceList", [f"{len(x)}({' '.join(map(str, x))})" for x in polygons]),
        "neighbour": ("labelList", [x[1] for x in inner]),
        "boundary": ("polyBoundaryMesh", [patch]),
        # Last, since a mesh is taken to be there if this is.
        "owner": ("labelList", [x[0] for x in (*inner, *outer)]),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, (kind, items) in lists.items():
        with files.atomic(folder / name) as scratch:
            scratch.write_text(
                "\n".join(map(str, [header(kind, name), len(items), "(", *items, ")\n"]))
            )


def _sides(mesh: Mesh) -> tuple[np.ndarray, list[list[tuple[int, list[int]]]]]:
    """For each face: each cell that has it, and its corners as they go round seen from outside.

    The pieces of a parallel file repeat the points between them, so those are merged.
    """
    mesh_points, centres = in_three_dimensions(mesh), cell_centres(mesh)
    points, merged = np.unique(mesh_points, axis=0, return_inverse=True)
    found: dict[frozenset[int], list[tuple[int, list[int]]]] = {}
    for kind, rows, positions in mesh.by_kind():
        for owners, polygons in faces(kind, rows):
            corners, cells = mesh_points[polygons], positions[owners]
            area = np.cross(
                corners - corners[:, :1], np.roll(corners, -1, axis=1) - corners[:, :1]
            ).sum(axis=1)
            inwards = np.sum(area * (corners.mean(axis=1) - centres[cells]), axis=1) < 0
            turned = merged.ravel()[np.where(inwards[:, None], polygons[:, ::-1], polygons)]
            for cell, polygon in zip(cells.tolist(), turned.tolist(), strict=True):
                if len(distinct := list(dict.fromkeys(polygon))) > 2:
                    found.setdefault(frozenset(distinct), []).append((cell, distinct))
    return points, [sorted(face) for face in found.values()]
