"""Sine and cosine series as matrix products, folded by symmetry about the middle of the basin.

Every mode is even or odd about the middle, so it is enough to evaluate the modes of odd and of even
wavenumber apart, on half of each axis. That halves the arithmetic. A folded spectrum is an array
[p, q, i, j] for the wavenumbers (2i + p + 1, 2j + q + 1).
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Spectrum = Float[Array, "2 2 half_x half_y"]
Quadrants = Float[Array, "2 2 cells_x cells_y"]

# Unless they are asked for more, NVIDIA cards take float32 products in TF32, which has 10 bits.
product = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")


class Axis(NamedTuple):
    """One direction. Arrays start with the parity of the wavenumber. Padding modes are zero."""

    wavenumbers: Float[Array, "2 half"]
    sine: Float[Array, "2 half cells"]
    cosine: Float[Array, "2 half cells"]
    nodal_sine: Float[Array, "2 half nodes"]
    kept: Float[Array, "2 half"]


def kept_modes(points: int) -> int:
    """The two-thirds rule: products of these modes do not alias on points - 1 cells."""
    return (2 * (points - 1) - 1) // 3


def make_axis(points: int, length: float, dtype: np.dtype) -> Axis:
    modes, cells = kept_modes(points), points - 1
    index = np.arange(1, modes + 1 + modes % 2).reshape(-1, 2).T
    kept = (index <= modes).astype(float)
    # An odd number of cells is rounded up, so that the middle lies between two of them.
    half = (cells + 1) // 2
    centres = np.pi * index[..., None] * (np.arange(half) + 0.5) / (2 * half)
    nodal = np.sin(np.pi * index[..., None] * np.arange(points) / cells)
    nodal[..., -1] = 0
    tables = [kept[..., None] * table for table in (np.sin(centres), np.cos(centres), nodal)]
    return Axis(*(jnp.asarray(a, dtype) for a in (np.pi * index / length, *tables, kept)))


def cosine_to_sine(axis: Axis) -> Float[Array, "2 half half"]:
    """Block p projects the cosines of the other parity on the sines of parity p, exactly."""
    index = np.arange(1, axis.kept.size + 1).reshape(-1, 2).T
    m, n = index[:, :, None], index[::-1, None, :]
    return jnp.asarray(4 / np.pi * m / (m**2 - n**2), axis.kept.dtype) * axis.kept[..., None]


def synthesise(spectrum: Spectrum, along_x: Array, along_y: Array) -> Quadrants:
    """The four symmetry classes of a field, on one quadrant."""
    rows = [[product(spectrum[p, q], along_y[q]) for q in range(2)] for p in range(2)]
    return jnp.array([[product(along_x[p].T, rows[p][q]) for q in range(2)] for p in range(2)])


def analyse(classes: Quadrants, along_x: Array, along_y: Array) -> Spectrum:
    """The transpose of `synthesise`."""
    rows = [[product(along_x[p], classes[p, q]) for q in range(2)] for p in range(2)]
    return jnp.array([[product(rows[p][q], along_y[q].T) for q in range(2)] for p in range(2)])


def mirror(parts: Quadrants) -> Quadrants:
    """Sums and differences: from symmetry classes to the four quadrants, and back."""
    (a, b), (c, d) = parts
    return jnp.array([[a + b + (c + d), a - b + (c - d)], [a + b - (c + d), a - b - (c - d)]])
