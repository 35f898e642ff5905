"""What a reduced problem remembers of the full states, so that it can measure their errors."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.reduction.basis import Basis

#: A mean square over this many points is good to about a tenth, which is enough for an error.
_POINTS = 256
_MOST_VALUES = 10**7


@dataclass(frozen=True, eq=False)
class Quantity:
    """One scalar or vector. |root @ (b, 1)| is its norm in the state with coefficients b.

    `columns` are its probes, each of which stands for `weight` unknowns.
    """

    name: str
    root: Float[np.ndarray, "rows width+1"]
    columns: slice
    weight: float


@dataclass(frozen=True, eq=False)
class Probes:
    """Some unknowns of each variable, drawn at random, with the mean and the modes there."""

    unknowns: Int[np.ndarray, " probes"]
    mean: Float[np.ndarray, " probes"]
    modes: Float[np.ndarray, "probes width"]
    quantities: tuple[Quantity, ...]

    @classmethod
    def of(cls, basis: Basis, snapshots: int) -> Self:
        modes, mean = np.asarray(basis.wide_modes), np.asarray(basis.mean)
        variables = basis.variables.quantities(len(mean))
        most = int(np.clip(_MOST_VALUES // (snapshots * len(variables)), 8, _POINTS))
        random, quantities = np.random.default_rng(0), []
        picks: list[np.ndarray] = []
        for name, unknowns in variables.items():
            present = unknowns.ravel()
            present = present if basis.missing is None else present[~basis.missing[present]]
            if len(present) == 0:
                continue
            chosen = np.sort(random.choice(present, min(most, len(present)), replace=False))
            first = sum(map(len, picks))
            root = (
                _root(modes, mean) if len(variables) == 1 else _root(modes[present], mean[present])
            )
            columns = slice(first, first + len(chosen))
            quantities.append(Quantity(name, root, columns, len(present) / len(chosen)))
            picks.append(chosen)
        unknowns = np.concatenate(picks)
        return cls(unknowns, mean[unknowns], modes[unknowns], tuple(quantities))


def _root(modes: np.ndarray, mean: np.ndarray) -> np.ndarray:
    gram = np.block([[modes.T @ modes, (mean @ modes)[:, None]], [mean @ modes, mean @ mean]])
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    kept = values > 1e-15 * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T * sizes
