"""The closures that a search may choose from. A candidate is three integers, not a tensor.

(r1, large, small) takes its first r1 rows from entry `large` of a space, and the rest from entry
`small`. A two-scale candidate is (0, k, k).
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, final

import numpy as np
from jaxtyping import Bool, Int

from ddvms_jax.arrays import AnyArray, algebra, namespace, placed, solve_where_quickest, updated
from ddvms_jax.closure.estimator import Entry, Estimator, Family, Regression
from ddvms_jax.closure.forms import CoupledForm, Linear
from ddvms_jax.closure.layout import Layout, Products
from ddvms_jax.closure.regression import factorise_form
from ddvms_jax.closure.regularisers import Ridge
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.monomials import QUADRATIC
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.errors import InputError
from ddvms_jax.recipes.closures.pool import MOST_BYTES, Pool, Triples
from ddvms_jax.reduction.problem import ReducedProblem

# Each weight costs a solve here, so the default path is coarser than the row-wise one.
_COUPLED_RIDGE = Ridge(np.logspace(0, -10, 11).tolist())
_COUPLED_BLOCK = 32


@dataclass(frozen=True, eq=False)
class Space(ABC):
    """Entries with the same features, and which of them the large and the small scales may use.

    An entry of None is no closure. `estimator` is any one of theirs: they agree on the known terms.
    """

    features: Features
    products: Products
    estimator: Estimator
    scheme: Scheme
    entries: Sequence[Entry | None]
    large: Int[np.ndarray, " large"]
    small: Int[np.ndarray, " small"]

    @abstractmethod
    def fit_pool(self, triples: Triples, problem: ReducedProblem) -> tuple[Pool, Triples]:
        """Fitted closures, and the candidates as triples into them."""

    @abstractmethod
    def count_at_once(self, problem: ReducedProblem) -> int | None:
        """The most candidates that are worth fitting together, if there is a limit."""

    def lay_out(self, problem: ReducedProblem) -> Layout:
        return Layout.of(self.features, self.products, problem)

    def fit_model(self, triple: Sequence[int], problem: ReducedProblem) -> Model:
        pool, ((r1, large, small),) = self.fit_pool(np.array([triple]), problem)
        weights = namespace(pool.weights).vstack(
            [pool.weights[large, :r1], pool.weights[small, r1:]]
        )
        return self.lay_out(problem).close(self.estimator.base(problem.galerkin), weights)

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
        products: Products = Products.DENSE,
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
        return cls(features, products, estimator, scheme, list(entries.values()), *sides)

    def count_at_once(self, problem: ReducedProblem) -> int | None:
        fitting = MOST_BYTES // (8 * problem.r * self.lay_out(problem).width(problem.r))
        # A three-scale candidate needs two entries.
        return None if len(self.entries) <= fitting else max(fitting // 2, 1)

    def fit_pool(self, triples: Triples, problem: ReducedProblem) -> tuple[Pool, Triples]:
        """All quick entries are fitted at once, and the others when they are first wanted."""
        if self.count_at_once(problem) is not None:
            return self._fit_only(triples, problem)
        latest = problem.once(self, lambda: [self._make_blank(len(self.entries), problem)])
        (pool,), wanted = latest, self._is_quick.copy()
        wanted[triples[:, 1:]] = True
        if len(new := np.flatnonzero(wanted & ~pool.is_fitted)):
            latest[0] = self._fill(pool, new, new, problem)
        return latest[0], triples

    @cached_property
    def _is_quick(self) -> Bool[np.ndarray, " entries"]:
        return np.array([not entry or entry.family.estimator.quick for entry in self.entries])

    @cached_property
    def _latest(self) -> dict[Any, Pool]:
        """One for all folds. The same candidates run many tapes in turn."""
        return {}

    def _fit_only(self, triples: Triples, problem: ReducedProblem) -> tuple[Pool, Triples]:
        wanted, places = np.unique(triples[:, 1:], return_inverse=True)
        if (pool := self._latest.get(key := (problem, wanted.tobytes()))) is None:
            self._latest.clear()
            blank, rows = self._make_blank(len(wanted), problem), np.arange(len(wanted))
            pool = self._latest[key] = self._fill(blank, rows, wanted, problem)
        return pool, np.column_stack([triples[:, 0], places.reshape(-1, 2)])

    def _make_blank(self, count: int, problem: ReducedProblem) -> Pool:
        shape = (count, problem.r, self.lay_out(problem).width(problem.r))
        check_size(shape, "The candidate closures", "Try fewer ranks or modes")
        shifts = np.zeros((count, len(problem.runs), 2, problem.r))
        return Pool(algebra().zeros(shape), shifts, np.zeros(count, bool))

    def _fill(
        self, pool: Any, rows: np.ndarray, indices: np.ndarray, problem: ReducedProblem
    ) -> Pool:
        """The pool, with the entries at these indices fitted in these rows."""
        families: dict[int, dict[int, Entry]] = defaultdict(dict)
        weights, layout = pool.weights, self.lay_out(problem)
        for row, index in zip(rows.tolist(), indices.tolist(), strict=True):
            if entry := self.entries[index]:
                families[id(entry.family)][row] = entry
        parts = []
        for members in families.values():
            entries = list(members.values())
            estimator = entries[0].family.estimator
            part, pool.shifts[list(members)] = estimator.estimates(entries, problem, self.scheme)
            parts.append(layout.widen(part))
        if parts:
            filled, xp = np.array([row for x in families.values() for row in x]), namespace(*parts)
            weights = updated(xp.asarray(weights), filled, xp.concatenate(parts))
        return Pool(weights, pool.shifts, np.asarray(updated(pool.is_fitted, rows, True)))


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
        return cls(form.features, Products.DENSE, estimator, scheme, entries, *rows)

    def count_at_once(self, problem: ReducedProblem) -> int:
        return _COUPLED_BLOCK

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
        work = math.comb(problem.r + 2, 3) ** 3 / 6  # a Cholesky factor, with a row for each cubic

        def solve() -> AnyArray:
            svd = factorise_form(form, problem)
            return solve_where_quickest(work, lambda: form.solve(placed(svd), ridges))

        return problem.once(key, solve)


def _coarsen(family: Family) -> Family:
    default = isinstance(family.regulariser, Ridge) and family.regulariser.weight is None
    return Family(family.form, _COUPLED_RIDGE) if default else family


def make_spaces(
    problem: ReducedProblem, large: Sequence[Family], small: Sequence[Family], scheme: Scheme
) -> list[Space]:
    """A stacked space for each layout of weights, then one space for each coupled form.

    Entry 0 of the first is the Galerkin model.
    """

    kinds = [{x.estimator.products(x.form, problem) for x in side} for side in (large, small)]
    # Linear closures run far quicker by themselves, unless one scale needs to stack them on others.
    least = Products.fewest(Linear(), problem.r)
    if kinds[0] != kinds[1]:
        least = max(kinds[0] | kinds[1])

    def layout(family: Family) -> Any:
        if isinstance(family.form, CoupledForm):
            return family.form
        known = tuple(family.estimator.base(problem.galerkin).known)
        return family.form.features, known, family.estimator.products(family.form, problem) or least

    def coupled(families: Sequence[Family]) -> list[Family]:
        return [family for family in families if isinstance(family.form, CoupledForm)]

    same_order = [f.form for f in coupled(large)] == [f.form for f in coupled(small)]
    if not same_order or set(map(layout, large)) != set(map(layout, small)):
        raise InputError(
            "A form that couples the rows, or has more than quadratic features, must serve both "
            "scales. List it in `families` and in `small_families`, in the same order. Its ridge "
            "weights may differ."
        )
    plain = (Features((QUADRATIC,)), tuple(problem.galerkin.known), least)
    layouts = dict.fromkeys([plain, *(layout(f) for f in large if f not in coupled(large))])
    stacked = []
    for key in layouts:
        first, second = ([f for f in side if layout(f) == key] for side in (large, small))
        stacked.append(StackedSpace.of(problem, first, second, scheme, key[-1]))
    pairs = zip(coupled(large), coupled(small), strict=True)
    return [*stacked, *(CoupledSpace.of(problem, *pair, scheme) for pair in pairs)]
