"""Recipes race on the first fold, their finalists meet on the rest, and the rule picks one."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddvms_jax.progress import counted, progress_bar
from ddvms_jax.rom.table import Row
from ddvms_jax.search.constants import GOOD
from ddvms_jax.search.effort import FAR_BEHIND
from ddvms_jax.search.recipe import Candidate, Recipe
from ddvms_jax.search.rule import counted_errors, make_row
from ddvms_jax.solve.rule import NEGLIGIBLE, Ruling, above_negligible, rule, typical
from ddvms_jax.threads import side_by_side


@dataclass(eq=False)
class Finalist:
    """`errors` has one for each score that it got to."""

    recipe: Recipe
    candidate: Candidate
    errors: list[float]
    bounded: bool | None = None

    def is_bounded(self) -> bool:
        if self.bounded is None:
            self.bounded = self.candidate.is_bounded()
        return self.bounded

    @cached_property
    def follows_growth(self) -> bool:
        return self.candidate.follows_growth()


class Validator:
    """Recipes may be added in several rounds. `winner` is None while no candidate is bounded.

    `spread` is that of the data, and a blow-up counts as an error as large as `limit`. Recipes
    that share no race can be `independent`, and are then worked on side by side.
    """

    def __init__(
        self, folds: Sequence[str], spread: float, limit: float, *, independent: bool = False
    ) -> None:
        self.folds, self.spread, self.limit = folds, spread, limit
        self._map: Callable[..., Iterable[None]] = side_by_side if independent else map
        self.winner: Finalist | None = None
        self._finalists: dict[Recipe, list[Finalist]] = {}
        self._entered: set[Recipe] = set()
        self._untried: dict[Recipe, str] = {}
        self._out: set[Recipe] = set()
        self._ruled: dict[Recipe, Row] = {}
        self._suppressing: set[Recipe] = set()

    def enter(self, recipes: Sequence[Recipe]) -> None:
        """Race them on the first fold."""
        new = [x for x in recipes if x not in self._entered]
        promises = {x: x.promise() for x in counted("Fitting recipes", new)}
        new.sort(key=promises.__getitem__)
        with progress_bar("Racing recipes", len(new)) as advance:
            for _ in self._map(lambda x: x.enter(), new):
                advance(1)
        self._entered.update(new)

    def entered(self, recipes: Sequence[Recipe]) -> float:
        """Race them, and give the least error."""
        self.enter(recipes)
        return min(map(_first_error, recipes), default=np.inf)

    def add(
        self, recipes: Sequence[Recipe], places: int | None = None, bar: float = np.inf
    ) -> None:
        """Admit them, and find the winner."""
        self.admit(recipes, places, bar)
        self.decide()

    def admit(
        self, recipes: Sequence[Recipe], places: int | None = None, bar: float = np.inf
    ) -> None:
        """Only the best `places` of them go on from the first fold, and none above the `bar`."""
        exact = self.entered([x for x in recipes if not x.dear]) < NEGLIGIBLE * self.spread
        if exact and len(self.folds) > 1:
            self._untried |= {x: "spared" for x in recipes if x.dear}
        else:
            self.enter(recipes)
        self.record(recipes)
        ahead = sorted((x for x in recipes if _first_error(x) <= bar), key=_first_error)[:places]
        self._out.update(set(recipes) - set(ahead))

    def decide(self) -> None:
        """Boundedness is dear to check, so that is done only for those that the ruling rests on.

        Those that follow the data's growth come first. The folds say little of an instability that
        has only just risen from the noise.
        """
        alive = [x for own in self._finalists.values() for x in own if x.recipe not in self._out]
        while alive:
            completed = self._completed(alive)
            best = self._best_of_each([x for x in completed if x.follows_growth] or completed)
            ruling = self._ruling(best)
            unbounded = next((best[i] for i in ruling[:2] if not best[i].is_bounded()), None)
            if unbounded is None:
                self.winner = best[ruling.chosen]
                self._ruled = {
                    x.recipe: make_row(ruling, i, x.recipe.r, str(x.recipe), self._by_fold(x))
                    for i, x in enumerate(best)
                }
                self._suppressing = {x.recipe for x in completed} - {x.recipe for x in best}
                return
            alive.remove(unbounded)

    def add_in_turn(self, groups: Iterable[Sequence[Recipe]], fate: str) -> None:
        """A group is tried only while none before it is bounded. The others get this `fate`."""
        for recipes in groups:
            if self.winner is None:
                self.add(recipes)
            else:
                self._untried |= dict.fromkeys(recipes, fate)
                self._finalists |= {recipe: [] for recipe in recipes}

    def record(self, recipes: Sequence[Recipe]) -> None:
        """Give them rows, with what the first fold has shown."""
        for recipe in recipes:
            own = recipe.finalists()
            errors = recipe.errors(own, 0).tolist() if own else []
            self._finalists[recipe] = [
                Finalist(recipe, x, [e]) for x, e in zip(own, errors, strict=True)
            ]

    def rows(self) -> list[Row]:
        """For each recipe, its best finalist."""
        rows = []
        for recipe, own in self._finalists.items():
            if recipe in self._ruled:
                rows.append(self._ruled[recipe])
            elif own:
                shown = min(own, key=lambda x: (-len(x.errors), self._typical(x.errors)))
                fate = "misses growth" if recipe in self._suppressing else "dropped"
                fate = "unbounded" if shown.bounded is False else fate
                rows.append(Row(recipe.r, str(recipe), fate, self._by_fold(shown)))
            else:
                rows.append(Row(recipe.r, str(recipe), self._untried.get(recipe, "dropped")))
        return rows

    def leaders(self) -> list[Candidate]:
        """Of each recipe that got through all the folds, its best candidate. The best is first."""
        return [x.candidate for x in sorted(self._done(), key=lambda x: self._typical(x.errors))]

    def refused(self) -> list[Finalist]:
        """Those that got through all the folds, and were then found to be unbounded."""
        return [x for own in self._finalists.values() for x in own if x.bounded is False]

    def is_far_better(self, errors: list[float]) -> bool:
        """Than the winner: by more than luck alone could make it."""
        best = self.winner
        return best is not None and self._typical(errors) < GOOD * self._typical(best.errors)

    def errors(self, candidate: Candidate) -> list[float]:
        return next(
            x.errors for own in self._finalists.values() for x in own if x.candidate is candidate
        )

    def would_choose(self, candidate: Candidate) -> bool:
        """Whether it wins, and would do so even if all the others were bounded."""
        done, won = self._done(), self.winner is not None and self.winner.candidate is candidate
        return won and done[self._ruling(done).chosen].candidate is candidate

    def _done(self) -> list[Finalist]:
        every = (x for own in self._finalists.values() for x in own)
        return self._best_of_each([x for x in every if len(x.errors) == len(self.folds)])

    def _ruling(self, finalists: list[Finalist]) -> Ruling:
        errors = np.array([self._capped(x.errors) for x in finalists])
        return rule(errors, [x.candidate.size for x in finalists], self.spread)

    def _by_fold(self, finalist: Finalist) -> dict[str, float]:
        return dict(zip(self.folds, finalist.errors, strict=False))

    def _completed(self, alive: list[Finalist]) -> list[Finalist]:
        """Fold after fold, without those that fall far behind."""
        for score in counted("Validating", range(len(self.folds))):
            waiting = self._by_recipe([x for x in alive if len(x.errors) == score])
            list(self._map(_score_on_the_next_fold, waiting))
            so_far = [self._typical(x.errors[: score + 1]) for x in alive]
            alive = [
                x for x, own in zip(alive, so_far, strict=True) if own <= FAR_BEHIND * min(so_far)
            ]
        return alive

    def _best_of_each(self, finalists: list[Finalist]) -> list[Finalist]:
        groups = self._by_recipe(finalists)
        return [min(own, key=lambda x: self._typical(x.errors)) for own in groups]

    def _by_recipe(self, finalists: list[Finalist]) -> list[list[Finalist]]:
        groups = ([x for x in finalists if x.recipe is recipe] for recipe in self._finalists)
        return [own for own in groups if own]

    def _typical(self, errors: list[float]) -> float:
        return float(typical(above_negligible(self._capped(errors), self.spread)))

    def _capped(self, errors: Sequence[float]) -> np.ndarray:
        return np.nan_to_num(counted_errors(errors), posinf=self.limit)


def _score_on_the_next_fold(own: list[Finalist]) -> None:
    """They are of one recipe, and have come equally far."""
    errors = own[0].recipe.errors([x.candidate for x in own], len(own[0].errors))
    for finalist, error in zip(own, errors, strict=True):
        finalist.errors.append(float(error))


def _first_error(recipe: Recipe) -> float:
    return float(recipe.errors(own, 0).min()) if (own := recipe.finalists()) else np.inf
