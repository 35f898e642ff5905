"""The closures that a search may choose from. A candidate is three integers, not a tensor.

(r1, large, small) takes its first r1 rows from entry `large` of a space, and the rest from entry
`small`. A two-scale candidate is (0, k, k).
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, final

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ddvms_jax.arrays import AnyArray, accumulated, algebra, namespace, updated
from ddvms_jax.closure.estimator import Entry, Estimator, Family, Regression, factorise_form
from ddvms_jax.closure.forms import CoupledForm
from ddvms_jax.closure.regularisers import Ridge
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.monomials import QUADRATIC
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.problem import ReducedProblem

Triples = Int[np.ndarray, "candidates 3"]

# Each weight costs a solve here, so the default path is coarser than the row-wise one.
_COUPLED_RIDGE = Ridge(np.logspace(0, -10, 11).tolist())
#: A pool is padded to a multiple of so many entries, or bytes, so that few shapes are compiled.
_POOL_ENTRIES, _POOL_BYTES = 512, 2**24


@dataclass(frozen=True, eq=False)
class Pool:
    """Fitted closures. See `Estimate` for the `shifts`."""

    weights: Float[AnyArray, "entries r features"]
    shifts: Float[np.ndarray, "entries runs 2 r"] | None = None
    is_fitted: Bool[np.ndarray, " entries"] | None = None

    @cached_property
    def placed(self) -> jax.Array:
        """The weights, padded and on the device."""
        weights = self.weights
        unit = max(1, min(_POOL_ENTRIES, _POOL_BYTES // weights[0].nbytes))
        blank = namespace(weights).zeros((-(-len(weights) // unit) * unit, *weights.shape[1:]))
        return jax.device_put(accumulated(blank, np.s_[: len(weights)], weights))

    def find_shifts(self, triples: Triples, end: tuple[int, int] | None) -> np.ndarray:
        """How far each candidate moves this end of this run."""
        r = self.weights.shape[1]
        if end is None or self.shifts is None:
            return np.zeros((len(triples), r))
        shifts = self.shifts[:, end[0], end[1]]
        return np.where(np.arange(r) < triples[:, :1], shifts[triples[:, 1]], shifts[triples[:, 2]])


@dataclass(frozen=True, eq=False)
class Space(ABC):
    """Entries with the same features, and which of them the large and the small scales may use.

    An entry of None is no closure. `estimator` is any one of theirs: they agree on the known terms.
    """

    features: Features
    estimator: Estimator
    scheme: Scheme
    entries: Sequence[Entry | None]
    large: Int[np.ndarray, " large"]
    small: Int[np.ndarray, " small"]

    @abstractmethod
    def fit_pool(self, triples: Triples, problem: ReducedProblem) -> tuple[Pool, Triples]:
        """Fitted closures, and the candidates as triples into them."""

    def fit_model(self, triple: Sequence[int], problem: ReducedProblem) -> Model:
        pool, ((r1, large, small),) = self.fit_pool(np.array([triple]), problem)
        weights = namespace(pool.weights).vstack(
            [pool.weights[large, :r1], pool.weights[small, r1:]]
        )
        return self.estimator.base(problem.galerkin).closed(self.features, weights)

    def list_shared(self, families: Sequence[Family] | None = None) -> list[int]:
        """The entries that serve both scales: all of them, or those of some families."""
        shared = np.intersect1d(self.large, self.small).tolist()
        if families is None:
            return shared
        wanted = [family.method for family in families]
        return [i for i in shared if (entry := self.entries[i]) and entry.family.method in wanted]


@final
class StackedSpace(Space):
    """Weights that no constraint ties together, so that any entry's rows stack on any other's."""

    @classmethod
    def of(
        cls,
        problem: ReducedProblem,
        large: Sequence[Family],
        small: Sequence[Family],
        scheme: Scheme,
    ) -> Self:
        entries: dict[Any, Entry | None] = {None: None}
        sides = []
        for families in (large, small):
            # The same closure has one position, even if it lies on two paths.
            wanted = {
                (entry.family.method, entry.value): entry
                for family in families
                for entry in family.estimator.entries(family, problem)
            }
            entries |= {key: entry for key, entry in wanted.items() if key not in entries}
            sides.append(np.flatnonzero([key in wanted for key in entries]))
        features = large[0].form.features if large else Features((QUADRATIC,))
        estimator = large[0].estimator if large else Regression()
        return cls(features, estimator, scheme, list(entries.values()), *sides)

    def fit_pool(self, triples: Triples, problem: ReducedProblem) -> tuple[Pool, Triples]:
        """All quick entries are fitted at once, and the others when they are first wanted."""
        latest = problem.once(self, lambda: [self._make_blank(problem)])
        (pool,), wanted, families = latest, self._is_quick.copy(), defaultdict(list)
        wanted[triples[:, 1:]] = True
        for index in np.flatnonzero(wanted & ~pool.is_fitted).tolist():
            entry: Any = self.entries[index]
            families[id(entry.family)].append(index)
        if families:
            parts = []
            for indices in families.values():
                entries: Any = [self.entries[index] for index in indices]
                estimator = entries[0].family.estimator
                weights, pool.shifts[indices] = estimator.estimates(entries, problem, self.scheme)
                parts.append(weights)
            rows, xp = np.concatenate(list(families.values())), namespace(*parts)
            weights = updated(xp.asarray(pool.weights), rows, xp.concatenate(parts))
            latest[0] = Pool(weights, pool.shifts, pool.is_fitted | wanted)
        return latest[0], triples

    @cached_property
    def _is_quick(self) -> Bool[np.ndarray, " entries"]:
        return np.array([not entry or entry.family.estimator.quick for entry in self.entries])

    def _make_blank(self, problem: ReducedProblem) -> Pool:
        count, r = len(self.entries), problem.r
        shape = (count, r, len(self.features.degrees(r)))
        check_size(shape, "The candidate closures", "Try fewer ranks or modes")
        shifts = np.zeros((count, len(problem.runs), 2, r))
        return Pool(algebra().zeros(shape), shifts, np.arange(count) == 0)


@final
class CoupledSpace(Space):
    """One constrained form. Each candidate is its own solve, with a ridge weight for each scale."""

    @classmethod
    def of(cls, problem: ReducedProblem, large: Family, small: Family, scheme: Scheme) -> Self:
        form, estimator = large.form, Regression()
        assert isinstance(form, CoupledForm)
        if problem.r > form.max_r:
            raise InputError(
                f"The {form.label} form takes r up to {form.max_r}, not {problem.r}, "
                "because its cost grows as r^9. Lower r, or use Linear() and Quadratic()."
            )
        sides = [
            [entry.value for entry in estimator.entries(_coarsen(family), problem)]
            for family in (large, small)
        ]
        ridges = np.unique(np.concatenate(sides))[::-1]
        entries = estimator.entries(Family(form, Ridge(ridges.tolist())), problem)
        rows = (np.flatnonzero(np.isin(ridges, side)) for side in sides)
        return cls(form.features, estimator, scheme, entries, *rows)

    def fit_pool(self, triples: Triples, problem: ReducedProblem) -> tuple[Pool, Triples]:
        """The same candidates run many tapes in turn, so the latest pool is kept."""
        latest, key = problem.once(self, dict), triples.tobytes()
        if key not in latest:
            weights = [self._solve(problem, *triple) for triple in triples.tolist()]
            latest.clear()
            latest[key] = Pool(namespace(*weights).stack(weights))
        return latest[key], np.outer(np.arange(len(triples)), [0, 1, 1])

    def _solve(self, problem: ReducedProblem, r1: int, large: int, small: int) -> AnyArray:
        entries: Any = self.entries
        form = entries[0].family.form
        ridges = np.where(np.arange(problem.r) < r1, entries[large].value, entries[small].value)
        key = (form, ridges.tobytes())
        return problem.once(key, lambda: form.solve(factorise_form(form, problem), ridges))


def _coarsen(family: Family) -> Family:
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
    stacked = [StackedSpace.of(problem, first, second, scheme) for first, second in sides]
    pairs = zip(coupled(large), coupled(small), strict=True)
    return [*stacked, *(CoupledSpace.of(problem, *pair, scheme) for pair in pairs)]
