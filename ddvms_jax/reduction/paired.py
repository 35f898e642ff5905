"""A complex system, as a real one: first the real parts of a state, and then the imaginary."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ddvms_jax.reduction.systems import Parametric, as_system


def paired_system(system: Any) -> Any:
    if isinstance(system, Parametric):
        return Parametric(lambda *values: paired_system(system.build(*values)))
    return None if system is None else _Paired(as_system(system))


def paired_product(product: Any, shape: tuple[int, ...]) -> Any:
    """Weights, or a Hermitian matrix, for a field of this shape. Anything else is left as it is."""
    size = int(np.prod(shape))
    if scipy.sparse.issparse(product) or (np.shape(product) == (size, size) != shape):
        matrix = scipy.sparse.csr_array(product)
        return scipy.sparse.block_array(
            [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr"
        )
    return np.tile(np.ravel(product), 2) if np.size(product) == size > 1 else product


@dataclass(frozen=True)
class _Paired:
    system: Any

    @property
    def mass(self) -> Any:
        mass = self.system.mass
        if mass is None:
            return None
        square = scipy.sparse.issparse(mass) or (
            np.ndim(mass) == 2 and np.array_equal(mass, np.conj(mass).T)
        )
        return paired_product(mass, np.shape(mass)[:1] if square else np.shape(mass))

    @property
    def input_matrix(self) -> Any:
        if (matrix := getattr(self.system, "input_matrix", None)) is None:
            return None
        matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)
        return np.concatenate([matrix.real, matrix.imag])

    def residual(self, u: np.ndarray) -> np.ndarray:
        rate = np.asarray(self.system.residual(u[0] + 1j * u[1]))
        return np.stack([rate.real, rate.imag])
