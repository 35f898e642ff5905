"""The closures that a search may choose from. A candidate is three integers, not a tensor.

(r1, large, small) takes its first r1 rows from entry `large` of a space, and the rest from entry
`small`. A two-scale candidate is (0, k, k).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import final

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.closure.factorisation import Factorisation, Features
from ddvms_jax.closure.forms import CoupledForm, Form
from ddvms_jax.closure.regularisers import Regulariser, Ridge
from ddvms_jax.data.files import check_size
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.problem import EVERYTHING, Knowledge, ReducedProblem

Triples = Int[np.ndarray, "candidates 3"]
Pool = Float[np.ndarray, "entries r monomials"]

# Each weight costs a solve here, so the default path is coarser than the row-wise one.
_COUPLED_RIDGE = Ridge(np.logspace(0, -10, 11).tolist())


@dataclass(frozen=True)
class Family:
    """A closure form, and the path of regularisation along which to try it."""

    form: Form
    regulariser: Regulariser = field(default_factory=Ridge)

    def __post_init__(self) -> None:
        if not (isinstance(self.form, Form) and isinstance(self.regulariser, Regulariser)):
            raise InputError("A family takes a form and a regulariser: Family(Linear(), Ridge()).")
        if isinstance(self.form, CoupledForm) and not isinstance(self.regulariser, Ridge):
            raise InputError(f"The {self.form.label} form couples the rows. Use it with Ridge().")


@dataclass(frozen=True)
class Entry:
    """One point on a family's path, and the singular value at which it cuts off."""

    family: Family
    value: float
    tolerance: float


class Factorisations:
    """Each SVD that a search needs, made once."""

    def __init__(self, problem: ReducedProblem) -> None:
        self.problem = problem
        self._made: dict[tuple[Features, Knowledge], Factorisation] = {}

    def __call__(self, form: Form, knowledge: Knowledge = EVERYTHING) -> Factorisation:
        key = (form.features, knowledge)
        if key not in self._made:
            part = knowledge.known(self.problem)
            self._made[key] = Factorisation.of(form.features, part.coefficients, part.targets)
        return self._made[key]

    def entries(self, family: Family) -> list[Entry]:
        regulariser, values = family.regulariser, self(family.form).singular_values
        return [Entry(family, x, regulariser.cutoff(values, x)) for x in regulariser.path(values)]


class Space(ABC):
    """Entries, and which of them the large and the small scales may use. None is no closure."""

    entries: Sequence[Entry | None]
    large: Int[np.ndarray, " large"]
    small: Int[np.ndarray, " small"]

    @abstractmethod
    def pool(self, triples: Triples, knowledge: Knowledge) -> tuple[Pool, Triples]:
        """Stored closures, and the candidates as triples into them."""

    def weights(self, triple: np.ndarray, knowledge: Knowledge = EVERYTHING) -> np.ndarray:
        pool, ((r1, large, small),) = self.pool(triple[None], knowledge)
        return np.vstack([pool[large, :r1], pool[small, r1:]])

    def two_scale(self) -> Triples:
        shared = np.intersect1d(self.large, self.small)
        return np.column_stack([np.zeros_like(shared), shared, shared])


@final
class StackedSpace(Space):
    """Forms that are fitted row by row, so that any entry's rows stack on any other's."""

    def __init__(
        self, factorisations: Factorisations, large: Sequence[Family], small: Sequence[Family]
    ) -> None:
        self._factorisations = factorisations
        entries: list[Entry | None] = [None]
        positions: dict[tuple[Form, type, float], int] = {}

        def position(entry: Entry) -> int:
            """The same closure has one position, even if it lies on two paths."""
            key = (entry.family.form, type(entry.family.regulariser), entry.value)
            if key not in positions:
                positions[key] = len(entries)
                entries.append(entry)
            return positions[key]

        sides = []
        for families in (large, small):
            wanted = [entry for family in families for entry in factorisations.entries(family)]
            sides.append(np.unique(np.array([position(entry) for entry in wanted], int)))
        self.entries, (self.large, self.small) = entries, sides
        self._pools: dict[Knowledge, Pool] = {}

    def pool(self, triples: Triples, knowledge: Knowledge) -> tuple[Pool, Triples]:
        if knowledge not in self._pools:
            r = self._factorisations.problem.r
            shape = (len(self.entries), r, (r + 1) * (r + 2) // 2)
            check_size(shape, "The candidate closures", "Try fewer ranks or modes")
            pool = self._pools[knowledge] = np.zeros(shape)
            for weights, entry in zip(pool, self.entries, strict=True):
                if entry is not None:
                    svd = self._factorisations(entry.family.form, knowledge)
                    gains = entry.family.regulariser.gains(svd.singular_values, entry.value)
                    weights[:] = svd.solve(gains)
        return self._pools[knowledge], triples


@final
class CoupledSpace(Space):
    """One constrained form. Each candidate is its own solve, with a ridge weight for each scale."""

    def __init__(self, factorisations: Factorisations, large: Family, small: Family) -> None:
        assert isinstance(large.form, CoupledForm)
        self._factorisations, self._form = factorisations, large.form
        if (r := factorisations.problem.r) > self._form.max_r:
            raise InputError(
                f"The {self._form.label} form takes r up to {self._form.max_r}, not {r}, because "
                "its cost grows as r^9. Lower r, or use Linear() and Quadratic()."
            )
        sides = [
            [entry.value for entry in factorisations.entries(_coarsened(family))]
            for family in (large, small)
        ]
        self._ridges = np.unique(np.concatenate(sides))[::-1]
        self.entries = factorisations.entries(Family(self._form, Ridge(self._ridges.tolist())))
        self.large, self.small = (np.flatnonzero(np.isin(self._ridges, side)) for side in sides)
        self._solved: dict[tuple[Knowledge, int, int, int], np.ndarray] = {}

    def pool(self, triples: Triples, knowledge: Knowledge) -> tuple[Pool, Triples]:
        pool = np.array([self._solve(knowledge, *triple) for triple in triples.tolist()])
        return pool, np.outer(np.arange(len(pool)), [0, 1, 1])

    def _solve(self, knowledge: Knowledge, r1: int, large: int, small: int) -> np.ndarray:
        key = (knowledge, r1, large, small)
        if key not in self._solved:
            rows = np.arange(self._factorisations.problem.r)
            ridges = self._ridges[np.where(rows < r1, large, small)]
            self._solved[key] = self._form.solve(
                self._factorisations(self._form, knowledge), ridges
            )
        return self._solved[key]


def _coarsened(family: Family) -> Family:
    default = isinstance(family.regulariser, Ridge) and family.regulariser.weight is None
    return Family(family.form, _COUPLED_RIDGE) if default else family


def make_spaces(
    factorisations: Factorisations, large: Sequence[Family], small: Sequence[Family]
) -> list[Space]:
    """The stacked space, whose entry 0 is the Galerkin model, then one for each coupled form."""

    def coupled(families: Sequence[Family]) -> list[Family]:
        return [family for family in families if isinstance(family.form, CoupledForm)]

    def row_wise(families: Sequence[Family]) -> list[Family]:
        return [family for family in families if not isinstance(family.form, CoupledForm)]

    same_forms = [f.form for f in coupled(large)] == [f.form for f in coupled(small)]
    if not same_forms or bool(row_wise(large)) != bool(row_wise(small)):
        raise InputError(
            "A form that couples the rows must serve both scales. List it in `families` and in "
            "`small_families`, in the same order. Its ridge weights may differ."
        )
    pairs = zip(coupled(large), coupled(small), strict=True)
    stacked = StackedSpace(factorisations, row_wise(large), row_wise(small))
    return [stacked, *(CoupledSpace(factorisations, *pair) for pair in pairs)]
