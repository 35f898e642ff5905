"""The linear solve of one time step, in the divergence-free subspace."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.linalg import SuperLU, splu

from fom.navier_stokes.space import on_both_components

Unknowns = Float[np.ndarray, " unknowns"]

_MAX_ITERATIONS = 30
# A factorisation costs about this many preconditioned iterations.
_FACTORISATION_COST = 40


class SubspaceSolver:
    """Solves Z' A Z x = b by GMRES, preconditioned with the factors of an earlier step's matrix."""

    def __init__(self, basis: sp.csr_array) -> None:
        self._basis, self._transpose = basis, sp.csr_array(basis.T)
        self._factors: SuperLU | None = None
        self._iterations = self._solves = 0

    def solve(self, matrix: sp.csr_array, load: np.ndarray, tolerance: float) -> Unknowns:
        """`tolerance` bounds the estimated root mean square error of the unknowns."""
        right = self._transpose @ load.ravel()
        if self._factors is not None:
            solution, iterations = self._gmres(self._factors, matrix, right, tolerance)
            self._iterations += iterations
            self._solves += 1
            # Drop stale factors once a solve costs more than the average since they were made.
            if iterations * self._solves > self._iterations + _FACTORISATION_COST:
                self._factors = None
            if solution is not None:
                return solution
        reduced = sp.csc_array(self._transpose @ (on_both_components(matrix) @ self._basis))
        self._factors = splu(
            reduced, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        self._iterations = self._solves = 0
        # One round of refinement makes up for the absence of pivoting.
        solution = self._factors.solve(right)
        return solution + self._factors.solve(right - reduced @ solution)

    def _gmres(
        self, factors: SuperLU, matrix: sp.csr_array, right: Unknowns, tolerance: float
    ) -> tuple[Unknowns | None, int]:
        # SciPy's GMRES stops on the plain residual, which says little about the error here.
        first = factors.solve(right)
        norm, goal = np.linalg.norm(first), tolerance * np.sqrt(len(right))
        if norm <= goal:
            return first, 1
        krylov = np.empty((_MAX_ITERATIONS + 1, len(right)))
        hessenberg = np.zeros((_MAX_ITERATIONS + 1, _MAX_ITERATIONS))
        krylov[0] = first / norm
        for k in range(1, _MAX_ITERATIONS + 1):
            velocity = (self._basis @ krylov[k - 1]).reshape(-1, 2)
            vector = factors.solve(self._transpose @ (matrix @ velocity).ravel())
            for _ in range(2):
                overlap = krylov[:k] @ vector
                vector -= overlap @ krylov[:k]
                hessenberg[:k, k - 1] += overlap
            hessenberg[k, k - 1] = np.linalg.norm(vector)
            target = norm * np.eye(k + 1)[0]
            weights = np.linalg.lstsq(hessenberg[: k + 1, :k], target)[0]
            if np.linalg.norm(hessenberg[: k + 1, :k] @ weights - target) <= goal:
                return weights @ krylov[:k], k + 1
            krylov[k] = vector / hessenberg[k, k - 1]
        return None, _MAX_ITERATIONS
