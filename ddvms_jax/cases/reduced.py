"""A case's data after reduction: inputs for fitting and testing, never results."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.rows import window
from ddvms_jax.dynamics.model import galerkin_model
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis, default_spare, identity_basis
from ddvms_jax.reduction.problem import ReducedProblem, Run, Table
from ddvms_jax.rom.migrations import read_operators
from ddvms_jax.storage import files
from ddvms_jax.storage.checksums import read_text, write_array, write_text

_TABLES = ("times", "coefficients", "rates", "singular_values")


@dataclass(frozen=True, eq=False)
class ReducedData:
    """`coefficients` covers all `times`. The rates cover only the first, the training, snapshots.

    `rates` comes from the whole residual of whole snapshots. `paper_rates[r]` comes from the
    convective term, at every `stride`-th snapshot.
    """

    settings: dict[str, Any]
    times: Float[np.ndarray, " times"]
    coefficients: Table
    rates: Float[np.ndarray, "training r"]
    singular_values: Float[np.ndarray, " values"]
    galerkin: Operators
    paper_rates: dict[int, np.ndarray]
    extras: dict[str, np.ndarray]

    def training(self, r: int) -> ReducedProblem:
        self._check(r)
        width = min(self.rates.shape[1], r + default_spare(r))
        wide = self._problem(width, slice(len(self.rates)), self.rates[:, :width])
        return replace(wide, r=r, wide_basis=self._basis(r))

    def paper_training(self, r: int) -> ReducedProblem:
        if r not in self.paper_rates:
            raise InputError(
                f"The bundled data has the paper's targets for r = "
                f"{', '.join(map(str, self.paper_rates))}. For r = {r}, add --recompute."
            )
        rates, stride = self.paper_rates[r], self.settings["stride"]
        return self._problem(r, slice(0, stride * (len(rates) - 1) + 1, stride), rates)

    def test(self, r: int, span: tuple[float, float]) -> ReducedProblem:
        """For scoring only: its rates are unknown, and are NaN."""
        rows = window(self.times, *span)
        return self._problem(r, rows, np.full((len(self.times[rows]), r), np.nan))

    def floor(self, r: int, span: tuple[float, float]) -> Float[np.ndarray, " times"]:
        """The distance from the FOM's state to its projection.

        Where the remainder beyond all stored modes was not recorded, its mean in training serves.
        """
        beyond = self.singular_values[self.coefficients.shape[1] :]
        mean = np.sum(beyond**2) / len(self.rates[:: self.settings["stride"]])
        squares = self.extras.get("remainder", mean) + np.sum(self.coefficients[:, r:] ** 2, axis=1)
        return np.sqrt(squares[window(self.times, *span)])

    def _check(self, r: int) -> None:
        if r > (most := self.settings["largest_r"]):
            raise InputError(
                f"The bundled data serves r up to {most}. Lower r, or use `ddvms run --recompute`."
            )

    def _problem(self, r: int, rows: slice, rates: np.ndarray) -> ReducedProblem:
        run = Run(self.times[rows], self.coefficients[rows, :r], rates)
        return ReducedProblem((run,), galerkin_model(self.galerkin.leading(r)), r, self._basis(r))

    def _basis(self, r: int) -> Basis:
        return replace(identity_basis(r), singular_values=self.singular_values)

    def save(self, path: files.PathLike) -> None:
        arrays = {name: getattr(self, name) for name in _TABLES}
        arrays |= {f"paper_rates/{r}": rates for r, rates in self.paper_rates.items()}
        arrays |= {f"extras/{name}": values for name, values in self.extras.items()}
        with files.create_hdf5(path, "reduced") as file:
            write_text(file, "settings", json.dumps(self.settings))
            files.write_arrays(file.create_group("galerkin"), **self.galerkin.stored())
            for name, values in arrays.items():
                packing = {"compression": "gzip", "shuffle": True} if np.size(values) > 999 else {}
                write_array(file, name, values, **packing)


def load_reduced(path: files.PathLike) -> ReducedData:
    with files.open_hdf5(path, "reduced") as file:
        stored = file.get("paper_rates", {})
        return ReducedData(
            settings=json.loads(read_text(file, "settings")),
            galerkin=read_operators(file["galerkin"]),
            paper_rates={r: files.read_array(stored[str(r)]) for r in sorted(map(int, stored))},
            extras={name: files.read_array(values) for name, values in file["extras"].items()},
            **{name: files.read_array(file[name]) for name in _TABLES},
        )
