"""Outputs as coefficients: small ones as they are, and whole fields in modes of their own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis, identity_basis
from ddvms_jax.reduction.pod import leading_modes
from ddvms_jax.reduction.snapshot_matrix import SnapshotMatrix
from ddvms_jax.snapshots import Snapshots

#: An output that is quadratic in ten modes, as pressure is, is held well by this many.
_MODES = 40


@dataclass(frozen=True, eq=False)
class OutputBasis:
    """`columns` are its coefficients among those of all outputs."""

    name: str
    basis: Basis
    columns: slice


def output_bases(runs: Sequence[Snapshots]) -> tuple[OutputBasis, ...]:
    found, first = [], 0
    for name, series in runs[0].output_series.items():
        size = series.states.shape[1]
        if size <= _MODES:
            basis = replace(
                identity_basis(size),
                field_shape=series.field_shape,
                missing=series.missing,
                paired=series.paired,
            )
        else:
            output_runs = [run.output_series[name] for run in runs]
            try:
                basis = leading_modes(
                    output_runs, _MODES, inner_product=1.0, center=False, spare=False
                )
            except InputError as error:
                raise InputError(f"The output {name!r} cannot be used. {error}") from None
        found.append(
            OutputBasis(name, replace(basis, mesh=None), slice(first, first := first + basis.r))
        )
    return tuple(found)


def output_coefficients(
    run: Snapshots, outputs: Sequence[OutputBasis]
) -> tuple[Float[np.ndarray, "times coefficients"], Float[np.ndarray, "times outputs"]]:
    """Also the norm of what each output's modes miss."""
    tables, missed = [], []
    for output in outputs:
        matrix = SnapshotMatrix([run.output_series[output.name]])
        table, squares = matrix.project_with_norms(np.asarray(output.basis.duals))
        left = squares - np.sum(table**2, axis=1)
        tables.append(table)
        missed.append(np.sqrt(np.where(left > 1e-13 * squares, left, 0)))
    return np.hstack(tables), np.column_stack(missed)
