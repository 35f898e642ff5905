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
        own = scipy.sparse.csr_array(product)
        return scipy.sparse.block_array([[own.real, -own.imag], [own.imag, own.real]], format="csr")
    return np.tile(np.ravel(product), 2) if np.size(product) == size > 1 else product


@dataclass(frozen=True)
class _Paired:
    system: Any

    @property
    def mass(self) -> Any:
        own = self.system.mass
        if own is None:
            return None
        square = scipy.sparse.issparse(own) or (
            np.ndim(own) == 2 and np.array_equal(own, np.conj(own).T)
        )
        return paired_product(own, np.shape(own)[:1] if square else np.shape(own))

    @property
    def input_matrix(self) -> Any:
        if (own := getattr(self.system, "input_matrix", None)) is None:
            return None
        own = own.toarray() if scipy.sparse.issparse(own) else np.asarray(own)
        return np.concatenate([own.real, own.imag])

    def residual(self, u: np.ndarray) -> np.ndarray:
        rate = np.asarray(self.system.residual(u[0] + 1j * u[1]))
        return np.stack([rate.real, rate.imag])
