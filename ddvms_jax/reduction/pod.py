"""Proper orthogonal decomposition in any inner product."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.sources import NO_SOURCES
from ddvms_jax.errors import InputError, caller_level
from ddvms_jax.placement import entry_point
from ddvms_jax.reduction.basis import Basis, default_spare
from ddvms_jax.reduction.inner_product import InnerProduct, as_inner_product
from ddvms_jax.reduction.mesh_weights import mesh_weights
from ddvms_jax.reduction.noise import noise_floor
from ddvms_jax.reduction.paired import paired_product
from ddvms_jax.reduction.runs import as_runs
from ddvms_jax.reduction.scaling import variable_weights
from ddvms_jax.reduction.snapshot_matrix import SnapshotMatrix
from ddvms_jax.snapshots import Snapshots

Energies = Float[np.ndarray, " values"]
Vectors = Float[np.ndarray, "_ _"]

# Squaring the data hides singular values below about 1e-8 of the largest. Stay clear of that.
_SMALLEST_ENERGY = 1e-14
DENSE_LIMIT = 3000
_KRYLOV_PASSES, _KRYLOV_TOLERANCE = 25, 1e-10
#: A mode with a smaller residual than this has its energy right to 1e-8 or so.
_LOOSE = 1e-4


@entry_point
def pod(
    snapshots: Snapshots | Sequence[Snapshots],
    r: int | None = None,
    *,
    energy: float | None = None,
    inner_product: Any = None,
    center: bool = False,
    spare: bool | int = True,
) -> Basis:
    """The first `r` modes, or as many as capture the fraction `energy` of the snapshots' energy.

    `inner_product` is None, weights, a dense or sparse mass matrix, or "mesh" for the sizes of the
    mesh's cells. With None or "mesh", each of several variables is scaled to unit size. `center`
    subtracts the mean.
    With `spare`, up to r further modes (20 at most) are kept aside, for testing forecasts. A
    number asks for that many.
    """
    runs = as_runs(snapshots)
    if (r is None) == (energy is None):
        raise InputError("Give either r, the number of modes, or energy, such as 0.999.")
    if energy is not None:
        checks.fraction(energy, "energy")
    if r is not None:
        count = sum(map(len, runs)) - center
        _check_count(checks.whole_number(r, "r"), count, runs[0].states.shape[1])
    shape = {"inner_product": inner_product, "center": center, "spare": spare}
    basis = leading_modes(runs, r, energy, **shape)
    if r is not None and basis.r < r:
        raise InputError(
            f"r = {r} is above the rank of the data, which is {basis.r}. Use r <= {basis.r}."
        )
    return basis


def leading_modes(
    runs: Sequence[Snapshots],
    r: int | None,
    energy: float | None = None,
    *,
    inner_product: Any,
    center: bool,
    spare: bool | int,
) -> Basis:
    """`pod`, with fewer modes than `r` if the data has no more."""
    matrix, first = SnapshotMatrix(runs), runs[0]
    volumes = mesh_weights(first, inner_product) if isinstance(inner_product, str) else None
    given = inner_product if volumes is None else None
    if first.paired and given is not None:
        given = paired_product(given, first.layout.shape)
    product = as_inner_product(given, first.field_shape, first.missing)
    mean = np.zeros(matrix.unknowns)
    if center:
        mean = matrix.combine(np.full((matrix.count, 1), 1 / matrix.count))[:, 0]
        matrix = SnapshotMatrix(runs, mean)
    if given is None:
        weights = variable_weights(matrix, first.variables, mean, volumes)
        product = as_inner_product(weights, first.field_shape)
    if matrix.unknowns <= min(DENSE_LIMIT, matrix.count // 2):
        matrix = _compress(matrix)
    if matrix.count <= DENSE_LIMIT:
        energies, vectors = _descending_eigenpairs(matrix.gram(product))
        total = energies.sum()
    else:
        total = matrix.squared_norm(product)
        energies, vectors = _run_lanczos(matrix, product, r, (energy or 0) * total)
    # What is left after centring constant data is round-off in the mean.
    floor = max(_SMALLEST_ENERGY * energies[0], 1e-26 * matrix.count * (mean @ product(mean)))
    rank = int(np.sum(energies > floor))
    if r is None:
        r = int(np.searchsorted(np.cumsum(energies), (energy or 0) * total)) + 1
    if rank == 0:
        raise InputError("The rank of the data is 0. Give snapshots that change in time.")
    r = min(r, rank)
    kept = min(rank, vectors.shape[1], r + (default_spare(r) if spare is True else int(spare)))
    check_size((matrix.unknowns, kept), "The modes", "Lower r")
    modes = _orthonormal(matrix.combine(vectors[:, :kept] / np.sqrt(energies[:kept])), product)
    singular_values = np.sqrt(energies[:rank])
    sources = sum((run.sources for run in runs if run.sources.paths), NO_SOURCES)
    layout = (first.field_shape, r, first.mesh, first.variables, first.missing)
    present = len(mean) - (0 if first.missing is None else int(first.missing.sum()))
    floor = noise_floor(singular_values, sum(map(len, runs)), present)
    described = first.labels.keep_shared(run.labels for run in runs), first.paired
    return Basis(modes, product(modes), mean, singular_values, *layout, floor, sources, *described)


def _check_count(r: int, snapshots: int, unknowns: int) -> None:
    if r > unknowns:
        raise InputError(
            f"r = {r} is above the rank of the data, which has {unknowns} unknowns. Lower r."
        )
    if r > snapshots:
        raise InputError(
            f"Too few snapshots for r = {r}: the rank of the data is at most {snapshots}. "
            "Lower r, or give more snapshots."
        )


def _descending_eigenpairs(symmetric: Vectors) -> tuple[Energies, Vectors]:
    values, vectors = np.linalg.eigh(symmetric)
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def _compress(matrix: SnapshotMatrix) -> SnapshotMatrix:
    """As many stand-in snapshots as unknowns, with the same covariance and so the same modes."""
    covariance = matrix.covariance()
    # At unit size, or the round-off of a large variable would swamp a small one.
    sizes = np.sqrt(np.diag(covariance))
    safe = np.where(sizes > 0, sizes, 1)
    values, vectors = _descending_eigenpairs(covariance / np.outer(safe, safe))
    states = np.vstack([(vectors * np.sqrt(values)).T * sizes, np.zeros(matrix.unknowns)])
    return SnapshotMatrix([Snapshots(states, np.arange(len(states), dtype=float))])


def _run_lanczos(
    matrix: SnapshotMatrix, product: InnerProduct, r: int | None, wanted_energy: float
) -> tuple[Energies, Vectors]:
    """Block Lanczos on X M X', for data that is large both ways. Two passes for each block."""
    width = min((r or 24) + 16, matrix.count)
    block = np.linalg.qr(np.random.default_rng(0).standard_normal((matrix.count, width)))[0]
    space, images = np.empty((matrix.count, 0)), np.empty((matrix.count, 0))
    while True:
        image = matrix.project(product(matrix.combine(block)))
        space, images = np.hstack([space, block]), np.hstack([images, image])
        energies, mixing = _descending_eigenpairs(space.T @ images)
        count = r or int(np.searchsorted(np.cumsum(energies), wanted_energy)) + 1
        vectors = space @ mixing[:, :count]
        residuals = np.linalg.norm(images @ mixing[:, :count] - vectors * energies[:count], axis=0)
        allowed = _KRYLOV_TOLERANCE * energies[:count] + _SMALLEST_ENERGY * energies[0]
        found = count <= len(energies)
        patience = max(_KRYLOV_PASSES * width, 8 * count)
        if (found and np.all(residuals <= allowed)) or len(energies) >= min(patience, matrix.count):
            _check_converged(residuals, energies[:count], len(energies) == matrix.count)
            # The spare modes need not have converged: they only have to span about the right space.
            return energies, space @ mixing
        block = image[:, : matrix.count - len(energies)]
        for _ in range(3):
            block = np.linalg.qr(block - space @ (space.T @ block))[0]


def _check_converged(residuals: np.ndarray, energies: Energies, complete: bool) -> None:
    worst = np.max(residuals / (energies + _SMALLEST_ENERGY / _LOOSE * energies[0]))
    if worst > _LOOSE and not complete:
        warnings.warn(
            f"The POD stopped with a relative residual of {worst:.1e} in its worst mode. Many "
            "singular values lie close to it, as those of noise do. Use a lower r.",
            RuntimeWarning,
            stacklevel=caller_level(),
        )


def _orthonormal(modes: Vectors, product: InnerProduct) -> Vectors:
    """Restore what round-off took from the small modes, and fix each mode's sign."""
    factor = np.linalg.cholesky(modes.T @ product(modes))
    modes = modes @ solve_triangular(factor, np.eye(len(factor)), lower=True).T
    # A fixed irregular direction decides, since symmetric modes have ties for their largest entry.
    modes *= np.where(np.sin(np.arange(1.0, len(modes) + 1) ** 1.5) @ modes < 0, -1, 1)
    return modes
