"""Quadratic velocities on a barycentre-refined mesh, and their matrices.

A velocity is an array (nodes, 2). Flattened, its two components alternate.
"""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int
from skfem import Basis, BilinearForm, ElementTriDG, ElementTriP1, ElementTriP2, MeshTri
from skfem.helpers import dot, grad

from fom.navier_stokes.meshing import Points, mesh_from_cells

Velocity = Float[np.ndarray, "nodes 2"]


def barycentre_refinement(coarse: MeshTri) -> MeshTri:
    """Split triangle k into triangles 3k, 3k + 1 and 3k + 2. The old vertices keep their place."""
    centres = coarse.nvertices + np.arange(coarse.nelements)
    a, b, c = coarse.t
    cells = np.array([[a, b, centres], [b, c, centres], [a, c, centres]]).transpose(1, 2, 0)
    points = np.hstack([coarse.p, coarse.p[:, coarse.t].mean(axis=1)])
    return MeshTri(np.ascontiguousarray(points), np.ascontiguousarray(cells.reshape(3, -1)))


def unrefined(nodes: Points, cells: Int[np.ndarray, "triangles 6"]) -> MeshTri:
    """The coarse mesh of a `VelocitySpace`, from its nodes and cells."""
    return mesh_from_cells(nodes, np.column_stack([cells[::3, :2], cells[1::3, 1]]))


class VelocitySpace:
    """The scalar matrices that act on each velocity component, and the divergence."""

    def __init__(self, coarse: MeshTri) -> None:
        self.coarse = coarse
        self.basis = Basis(barycentre_refinement(coarse), ElementTriP2(), intorder=5)
        self.nodes = self.basis.doflocs.T
        self.cells = np.ascontiguousarray(self.basis.element_dofs.T)
        self.mass = BilinearForm(lambda u, v, _: u * v).assemble(self.basis)
        self.stiffness = BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(self.basis)
        self._prepare_convection()

    def divergence(self) -> sp.csr_array:
        """(div u, q) for discontinuous linear q: nine rows for each coarse triangle, in order."""
        pressure = self.basis.with_element(ElementTriDG(ElementTriP1()))
        d_dx = BilinearForm(lambda u, q, _: grad(u)[0] * q).assemble(self.basis, pressure)
        d_dy = BilinearForm(lambda u, q, _: grad(u)[1] * q).assemble(self.basis, pressure)
        both = sp.kron(d_dx, [[1.0, 0.0]], "csr") + sp.kron(d_dy, [[0.0, 1.0]], "csr")
        return sp.csr_array(both)[pressure.element_dofs.T.ravel()]

    def convection(self, wind: Velocity) -> sp.csr_array:
        """The matrix of (wind . grad u, v)."""
        reference_wind = wind[self.cells] @ self._to_reference
        local = reference_wind.reshape(-1, 12) @ self._reference_tensor
        entries = np.bincount(self._entry_of_local, local.ravel())
        return sp.csr_array((entries, self._columns, self._row_starts), shape=self.mass.shape)

    def _prepare_convection(self) -> None:
        # Triangles are affine, so one reference tensor and a fixed sparsity pattern give the
        # matrix in a few milliseconds. A general assembly would cost more than the solve.
        points, weights = self.basis.quadrature
        shapes = [self.basis.elem.lbasis(points, k) for k in range(6)]
        values = np.array([value for value, _ in shapes])
        slopes = np.array([slope for _, slope in shapes])
        tensor = np.einsum("kq,iq,jdq,q->kdij", values, values, slopes, weights)
        self._reference_tensor = tensor.reshape(12, 36)
        mapping = self.basis.mapping
        self._to_reference = np.ascontiguousarray((mapping.invA * np.abs(mapping.detA)).T)
        count = len(self.nodes)
        keys = self.cells[:, :, None].astype(np.int64) * count + self.cells[:, None, :]
        pattern, self._entry_of_local = np.unique(keys.ravel(), return_inverse=True)
        self._columns = (pattern % count).astype(np.int32)
        self._row_starts = np.searchsorted(pattern // count, np.arange(count + 1)).astype(np.int32)


def on_both_components(matrix: sp.sparray) -> sp.csr_array:
    return sp.csr_array(sp.kron(matrix, sp.eye_array(2), "csr"))
