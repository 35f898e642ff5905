"""The pressure that balances what a divergence-free solve leaves of the momentum equation."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.linalg import splu
from skfem import ElementTriP1

from fom.navier_stokes.flows import Region
from fom.navier_stokes.space import Velocity, VelocitySpace

Pressure = Float[np.ndarray, "triangles 3"]


class PressureRecovery:
    """Solves (p, div v) = -(defect, v) for all v that vanish where the velocity is prescribed.

    The pressure is linear on each triangle, and may jump between them. With no free outflow it is
    fixed by a mean of zero.
    """

    def __init__(self, space: VelocitySpace, outflow: Region | None) -> None:
        mesh, self._space = space.basis.mesh, space
        facets = mesh.boundary_facets()
        midpoints = mesh.p[:, mesh.facets[:, facets]].mean(axis=1).T
        fixed = facets if outflow is None else facets[~outflow(midpoints)]
        self._free = space.basis.complement_dofs(space.basis.get_dofs(fixed))
        self._closed = len(fixed) == len(facets)
        columns = (2 * self._free[:, None] + np.arange(2)).ravel()
        self._divergence = space.divergence()[int(self._closed) :][:, columns]
        # The equations are consistent, so their normal equations give the exact solution.
        normal = sp.csc_array(self._divergence @ self._divergence.T)
        self._factors = splu(
            normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        self._areas = space.basis.dx.sum(axis=1)

    def __call__(self, defect: Velocity) -> Pressure:
        values = self._factors.solve(-self._divergence @ defect[self._free].ravel())
        if not self._closed:
            return values.reshape(-1, 3)
        pressure = np.append(0.0, values).reshape(-1, 3)
        return pressure - np.average(pressure.mean(axis=1), weights=self._areas)

    def at_nodes(self, pressure: Pressure) -> Float[np.ndarray, " nodes"]:
        """The mean over the triangles that meet at each node of the velocity, by their areas."""
        shapes = np.array(
            [ElementTriP1().lbasis(self._space.basis.elem.doflocs.T, k)[0] for k in range(3)]
        )
        nodes, weights = self._space.cells.ravel(), np.repeat(self._areas, 6)
        return np.bincount(nodes, weights * (pressure @ shapes).ravel()) / np.bincount(
            nodes, weights
        )
