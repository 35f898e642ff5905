"""A fitted model of a steady study."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np

from ddvms_jax.arrays import cast, is_traced
from ddvms_jax.data.layout import Layout
from ddvms_jax.precision import detach
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.responses.study import Study
from ddvms_jax.rom.parameters import Expected
from ddvms_jax.rom.seal import EDITED, take_fingerprint
from ddvms_jax.rom.summary import describe_field, describe_study
from ddvms_jax.rom.table import Table
from ddvms_jax.rom.trust import percent
from ddvms_jax.storage.files import PathLike

#: As shares of the variation between runs. With an error of 1, their mean would do as well.
_GOOD, _USELESS = 0.1, 0.8


class SteadySelection(NamedTuple):
    table: Table


class SteadyModel(eqx.Module):
    """An immutable pytree. The `basis` holds the leading modes of the runs, and their layout.

    What its study says of its errors holds for the weights with this `fingerprint`.
    """

    study: Study
    basis: Basis
    table: Table = eqx.field(static=True)
    fingerprint: bytes = eqx.field(static=True, default=b"")

    is_steady: ClassVar[bool] = True
    epoch: ClassVar[None] = None

    # By identity, so that `jax.jit(rom.solve)` can look its compilation up.
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other

    def seal(self) -> Self:
        return replace(self, fingerprint=take_fingerprint(None, self.study))

    @cached_property
    def is_edited(self) -> bool:
        return not is_traced(self.study) and self.seal().fingerprint != self.fingerprint

    @property
    def r(self) -> int:
        return self.study.state.response.r

    @property
    def selection(self) -> SteadySelection:
        return SteadySelection(self.table)

    @property
    def layout(self) -> Layout:
        return self.basis.layout

    @property
    def dtype(self) -> np.dtype:
        return self.basis.mean.dtype

    def cast(self, tree: Any) -> Any:
        return cast(detach(tree), self.dtype)

    @property
    def expected(self) -> Expected:
        design = self.study.design
        return Expected(design.points.shape[1], design.given_names, design.box)

    @property
    def verdict(self) -> str:
        if self.is_edited:
            return EDITED.verdict
        error = self.study.state.tests.expected
        return "good" if error < _GOOD else "doubtful" if error < _USELESS else "useless"

    def save(self, path: PathLike) -> None:
        """Write a versioned HDF5 file, atomically. `load` reads it."""
        from ddvms_jax.rom.storage import write_steady

        write_steady(path, self)

    def headline(self) -> str:
        start = f"Steady ROM with r = {self.r}, {self.verdict}:"
        if self.is_edited:
            return f"{start} {EDITED.reason}"
        error = percent(self.study.state.tests.expected)
        advice = "" if self.verdict == "good" else " Add the runs that suggest() names."
        return f"{start} expect an error of {error} of the variation between runs.{advice}"

    def rows(self) -> list[tuple[str, str]]:
        """The labelled lines that `print` shows."""
        rows = [describe_field(self.basis), ("design", self.study.design.describe())]
        return rows if self.is_edited else rows + describe_study(self.study)

    def __repr__(self) -> str:
        return "\n".join([self.headline(), *(f"  {name:<8} {text}" for name, text in self.rows())])
