"""A sparse basis of the divergence-free Scott-Vogelius velocities.

Its unknowns live on the coarse mesh: a stream function and a velocity at each vertex, and a
tangential velocity at each edge midpoint. Solving in this basis needs no pressure.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from fom.navier_stokes.flows import Region
from fom.navier_stokes.meshing import Points
from fom.navier_stokes.space import Velocity, VelocitySpace


class SolenoidalBasis:
    """`free` spans the divergence-free velocities that vanish on the prescribed boundary."""

    def __init__(self, space: VelocitySpace, outflow: Region | None) -> None:
        mesh = space.coarse
        self._vertices, self._ends = mesh.p.T, mesh.facets.T
        self._midpoints = self._vertices[self._ends].mean(axis=1)
        vectors = self._vertices[self._ends[:, 1]] - self._vertices[self._ends[:, 0]]
        self._lengths = np.linalg.norm(vectors, axis=1)
        self._tangents = vectors / self._lengths[:, None]
        self._normals = self._tangents[:, ::-1] * [1, -1]
        edges = mesh.boundary_facets()
        self._fixed_edges = edges if outflow is None else edges[~outflow(self._midpoints[edges])]
        self._fixed_vertices = np.unique(self._ends[self._fixed_edges])
        self._differences = self._at_ends(-1.0, 1.0)[self._fixed_edges]
        # Vertices joined by prescribed edges share one stream-function constant.
        _, self._group = connected_components(self._differences.T @ self._differences)
        self._full = _extend_inside(space, self._skeleton(space))
        self.free = sp.csr_array(self._full @ self._free_unknowns())

    def lift(self, boundary_velocity: Callable[[Points], Points]) -> Velocity:
        """A divergence-free velocity with the given values on the prescribed boundary."""
        edges, count = self._fixed_edges, len(self._vertices)
        at_vertices = np.zeros((count, 2))
        at_vertices[self._fixed_vertices] = boundary_velocity(self._vertices[self._fixed_vertices])
        at_midpoints = boundary_velocity(self._midpoints[edges])
        simpson = (at_vertices[self._ends[edges]].sum(axis=1) + 4 * at_midpoints) / 6
        flux = self._lengths[edges] * np.sum(simpson * self._normals[edges], axis=1)
        tangential = np.zeros(len(self._ends))
        tangential[edges] = np.sum(at_midpoints * self._tangents[edges], axis=1)
        unknowns = np.concatenate([self._stream_function(flux), at_vertices.ravel(), tangential])
        return (self._full @ unknowns).reshape(-1, 2)

    def _stream_function(self, flux: Float[np.ndarray, " edges"]) -> Float[np.ndarray, " vertices"]:
        pinned = np.zeros(len(self._vertices))
        pinned[np.unique(self._group, return_index=True)[1]] = 1
        laplacian = self._differences.T @ self._differences + sp.diags_array(pinned)
        stream = spsolve(sp.csc_array(laplacian), self._differences.T @ flux)
        if np.abs(self._differences @ stream - flux).sum() > 1e-8 * np.abs(flux).sum():
            raise ValueError(
                "The prescribed velocity has a net flux through a closed part of the boundary. "
                "Balance inflow and outflow on it, or mark an outflow as free."
            )
        return stream

    def _at_ends(self, first: float, second: float) -> sp.csr_array:
        count = len(self._ends)
        entries = (np.tile([first, second], count), self._ends.ravel(), 2 * np.arange(count + 1))
        return sp.csr_array(entries, shape=(count, len(self._vertices)))

    def _skeleton(self, space: VelocitySpace) -> sp.csr_array:
        """From the unknowns to the velocity at coarse vertices and coarse edge midpoints."""
        vertices, edges = len(self._vertices), len(self._ends)

        def columns(vectors: Points) -> sp.csr_array:
            entries = (vectors.ravel(), (np.arange(2 * edges), np.repeat(np.arange(edges), 2)))
            return sp.csr_array(entries)

        # Simpson's rule for the flux through an edge gives the normal velocity at its midpoint.
        normal = columns(self._normals)
        from_stream = normal @ sp.diags_array(1.5 / self._lengths) @ self._at_ends(-1.0, 1.0)
        end_sums = sp.kron(self._at_ends(1.0, 1.0), sp.eye_array(2), "csr")
        blocks = [
            [None, sp.eye_array(2 * vertices), None],
            [from_stream, -0.25 * normal @ normal.T @ end_sums, columns(self._tangents)],
        ]
        _, nodes = KDTree(space.nodes).query(np.vstack([self._vertices, self._midpoints]))
        scatter = sp.eye_array(2 * len(space.nodes), format="csc")[:, _components(nodes)]
        return sp.csr_array(scatter @ sp.block_array(blocks))

    def _free_unknowns(self) -> sp.csc_array:
        count = len(self._vertices)
        constants = sp.csc_array((np.ones(count), (np.arange(count), self._group)))
        # The stream function is known up to a constant: hold the longest boundary at zero.
        held = np.bincount(self._group).argmax()
        stream = constants[:, np.delete(np.arange(constants.shape[1]), held)]
        velocities = np.delete(np.arange(2 * count), _components(self._fixed_vertices))
        tangentials = np.delete(np.arange(len(self._ends)), self._fixed_edges)
        velocity = sp.eye_array(2 * count, format="csc")[:, velocities]
        tangential = sp.eye_array(len(self._ends), format="csc")[:, tangentials]
        return sp.csc_array(sp.block_diag([stream, velocity, tangential]))


def _components(nodes: np.ndarray) -> np.ndarray:
    return (2 * nodes[..., None] + np.arange(2)).ravel()


def _extend_inside(space: VelocitySpace, skeleton: sp.csr_array) -> sp.csr_array:
    """Solve each coarse triangle's nine divergence equations for its eight interior values."""
    count = space.coarse.nelements
    on_skeleton = np.diff(skeleton.indptr).reshape(-1, 2).any(axis=1)
    nodes = space.cells.reshape(count, 18)
    inside = np.sort(nodes[~on_skeleton[nodes]].reshape(count, 9), axis=1)
    distinct = inside[np.diff(inside, axis=1, prepend=-1) > 0]
    scatter = sp.eye_array(skeleton.shape[0], format="csc")[:, _components(distinct)]
    divergence = space.divergence()
    blocks = sp.csr_array(divergence @ scatter).tobsr(blocksize=(9, 8))
    inverse = sp.bsr_array((np.linalg.pinv(blocks.data), blocks.indices, blocks.indptr)).tocsr()
    return sp.csr_array(skeleton - scatter @ (inverse @ (divergence @ skeleton)))
