"""The closures that a search may choose from. A candidate is three integers, not a tensor.

(r1, large, small) takes its first r1 rows from entry `large` of a space, and the rest from entry
`small`. A two-scale candidate is (0, k, k).
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, final

import numpy as np
from jaxtyping import Bool, Float, Int

from ddvms_jax.arrays import AnyArray, Weights, algebra, updated
from ddvms_jax.closure.estimator import Entry, Estimator, Family, Regression, factorised
from ddvms_jax.closure.forms import CoupledForm
from ddvms_jax.closure.regularisers import Ridge
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.monomials import QUADRATIC
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.fold import EVERYTHING, Fold
from ddvms_jax.reduction.problem import ReducedProblem

Triples = Int[np.ndarray, "candidates 3"]

# Each weight costs a solve here, so the default path is coarser than the row-wise one.
_COUPLED_RIDGE = Ridge(np.logspace(0, -10, 11).tolist())


@dataclass(frozen=True, eq=False)
class Pool:
    """Stored closures. See `Estimate` for the `shifts`."""

    weights: Float[AnyArray, "entries r features"]
    shifts: Float[np.ndarray, "entries runs 2 r"] | None = None

    def start_shifts(self, triples: Triples, origin: tuple[int, int] | None) -> np.ndarray:
        """How far each candidate moves this end of this run."""
        r = self.weights.shape[1]
        if origin is None or self.shifts is None:
            return np.zeros((len(triples), r))
        shifts = self.shifts[:, origin[0], origin[1]]
        return np.where(np.arange(r) < triples[:, :1], shifts[triples[:, 1]], shifts[triples[:, 2]])


class Space(ABC):
    """Entries with the same features, and which of them the large and the small scales may use.

    An entry of None is no closure.
    """

    features: Features
    entries: Sequence[Entry | None]
    large: Int[np.ndarray, " large"]
    small: Int[np.ndarray, " small"]
    #: Any one of the space's estimators. They agree on the known terms.
    estimator: Estimator = Regression()

    @abstractmethod
    def pool(self, triples: Triples, fold: Fold) -> tuple[Pool, Triples]:
        """Stored closures, and the candidates as triples into them."""

    def weights(self, triple: np.ndarray, fold: Fold = EVERYTHING) -> np.ndarray:
        pool, ((r1, large, small),) = self.pool(triple[None], fold)
        return np.vstack(
            [np.asarray(pool.weights[large])[:r1], np.asarray(pool.weights[small])[r1:]]
        )

    def model(
        self, problem: ReducedProblem, triple: Sequence[int], fold: Fold = EVERYTHING
    ) -> Model:
        base = self.estimator.base(fold.view(problem).galerkin)
        return base.closed(self.features, self.weights(np.array(triple), fold))

    def two_scale(self, families: Sequence[Family] | None = None) -> Triples:
        """All of them, or those of some families."""
        shared = np.intersect1d(self.large, self.small)
        if families is not None:
            wanted, entries = [family.method for family in families], self.entries
            shared = shared[[bool((x := entries[i]) and x.family.method in wanted) for i in shared]]
        return np.column_stack([np.zeros_like(shared), shared, shared])


@final
class StackedSpace(Space):
    """Weights that no constraint ties together, so that any entry's rows stack on any other's."""

    def __init__(
        self,
        problem: ReducedProblem,
        large: Sequence[Family],
        small: Sequence[Family],
        scheme: Scheme,
    ) -> None:
        self._problem, self._scheme = problem, scheme
        self.features = Features((QUADRATIC,))
        for family in [*large, *small][:1]:
            self.features, self.estimator = family.form.features, family.estimator
        entries: list[Entry | None] = [None]
        positions: dict[Any, int] = {}

        def position(entry: Entry) -> int:
            """The same closure has one position, even if it lies on two paths."""
            key = (entry.family.method, entry.value)
            if key not in positions:
                positions[key] = len(entries)
                entries.append(entry)
            return positions[key]

        sides = []
        for families in (large, small):
            wanted = [entry for f in families for entry in f.estimator.entries(f, problem)]
            sides.append(np.unique(np.array([position(entry) for entry in wanted], int)))
        self.entries, (self.large, self.small) = entries, sides
        self._quick = np.array([not e or e.family.estimator.quick for e in entries])
        self._pools: dict[Fold, tuple[Pool, Bool[np.ndarray, " entries"]]] = {}

    def pool(self, triples: Triples, fold: Fold) -> tuple[Pool, Triples]:
        known = fold.seen(self._problem)
        if fold not in self._pools:
            shape = (len(self.entries), known.r, len(self.features.degrees(known.r)))
            check_size(shape, "The candidate closures", "Try fewer ranks or modes")
            blank = Pool(algebra().zeros(shape), np.zeros((shape[0], len(known.runs), 2, known.r)))
            self._pools[fold] = blank, np.arange(shape[0]) == 0
        pool, filled = self._pools[fold]
        wanted = self._quick.copy()
        wanted[triples[:, 1:]] = True
        families = defaultdict(list)
        for index in np.flatnonzero(wanted & ~filled).tolist():
            if (entry := self.entries[index]) is not None:
                families[id(entry.family)].append((index, entry))
        if families:
            indices: list[int] = []
            parts = []
            for own in families.values():
                rows, entries = zip(*own, strict=True)
                weights, shifts = entries[0].family.estimator.estimates(
                    entries, known, self._scheme
                )
                assert pool.shifts is not None
                pool.shifts[list(rows)] = shifts
                indices += rows
                parts.append(weights)
            # A new array, since devices keep their copy of one that they have seen.
            pool = Pool(
                updated(pool.weights, np.array(indices), algebra().concatenate(parts)), pool.shifts
            )
            self._pools[fold] = pool, filled | wanted
        return pool, triples


@final
class CoupledSpace(Space):
    """One constrained form. Each candidate is its own solve, with a ridge weight for each scale."""

    def __init__(self, problem: ReducedProblem, large: Family, small: Family) -> None:
        assert isinstance(large.form, CoupledForm)
        self._problem, self._form, self.features = problem, large.form, large.form.features
        if problem.r > self._form.max_r:
            raise InputError(
                f"The {self._form.label} form takes r up to {self._form.max_r}, not {problem.r}, "
                "because its cost grows as r^9. Lower r, or use Linear() and Quadratic()."
            )
        sides = [
            [entry.value for entry in self.estimator.entries(_coarsened(family), problem)]
            for family in (large, small)
        ]
        self._ridges = np.unique(np.concatenate(sides))[::-1]
        whole = Family(self._form, Ridge(self._ridges.tolist()))
        self.entries = self.estimator.entries(whole, problem)
        self.large, self.small = (np.flatnonzero(np.isin(self._ridges, side)) for side in sides)
        self._solved: dict[tuple[Fold, int, int, int], Weights] = {}
        self._latest: dict[tuple[Fold, bytes], Pool] = {}

    def pool(self, triples: Triples, fold: Fold) -> tuple[Pool, Triples]:
        """The same candidates run many stages in turn, and a device keeps a pool that it knows."""
        if (key := (fold, triples.tobytes())) not in self._latest:
            weights = [self._solve(fold, *triple) for triple in triples.tolist()]
            self._latest = {key: Pool(algebra().stack(weights))}
        return self._latest[key], np.outer(np.arange(len(triples)), [0, 1, 1])

    def _solve(self, fold: Fold, r1: int, large: int, small: int) -> Weights:
        key = (fold, r1, large, small)
        if key not in self._solved:
            ridges = self._ridges[np.where(np.arange(self._problem.r) < r1, large, small)]
            svd = factorised(self._form, fold.seen(self._problem))
            self._solved[key] = self._form.solve(svd, ridges)
        return self._solved[key]


def _coarsened(family: Family) -> Family:
    default = isinstance(family.regulariser, Ridge) and family.regulariser.weight is None
    return Family(family.form, _COUPLED_RIDGE) if default else family


def make_spaces(
    problem: ReducedProblem, large: Sequence[Family], small: Sequence[Family], scheme: Scheme
) -> list[Space]:
    """A stacked space for each layout of weights, then one space for each coupled form.

    Entry 0 of the first is the Galerkin model.
    """

    def layout(family: Family) -> Any:
        if isinstance(family.form, CoupledForm):
            return family.form
        return family.form.features, tuple(family.estimator.base(problem.galerkin).known)

    def coupled(families: Sequence[Family]) -> list[Family]:
        return [family for family in families if isinstance(family.form, CoupledForm)]

    same_order = [f.form for f in coupled(large)] == [f.form for f in coupled(small)]
    if not same_order or set(map(layout, large)) != set(map(layout, small)):
        raise InputError(
            "A form that couples the rows, or has more than quadratic features, must serve both "
            "scales. List it in `families` and in `small_families`, in the same order. Its ridge "
            "weights may differ."
        )
    plain = (Features((QUADRATIC,)), tuple(problem.galerkin.known))
    layouts = dict.fromkeys([plain, *(layout(f) for f in large if f not in coupled(large))])
    sides = [[[f for f in side if layout(f) == key] for side in (large, small)] for key in layouts]
    stacked = [StackedSpace(problem, first, second, scheme) for first, second in sides]
    pairs = zip(coupled(large), coupled(small), strict=True)
    return [*stacked, *(CoupledSpace(problem, *pair) for pair in pairs)]
