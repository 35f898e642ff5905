"""What the searches have decided, and the model that is fitted accordingly."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from ddvms_jax.recipes.closures.families import drive_factors
from ddvms_jax.recipes.closures.recipes import ClosureRecipe
from ddvms_jax.recipes.noise.recipe import NoiseSettings, fit_noise
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.range import Range
from ddvms_jax.rom.record import Training
from ddvms_jax.rom.table import Row
from ddvms_jax.search.backtest import BackTests
from ddvms_jax.search.options import Options
from ddvms_jax.search.recipe import Candidate, fit_candidate
from ddvms_jax.search.scorer import Finalist
from ddvms_jax.search.search import Search
from ddvms_jax.selection.decoder import DecoderRecipe
from ddvms_jax.selection.outputs import fit_outputs, output_recipes
from ddvms_jax.selection.readouts import ReadoutRecipe
from ddvms_jax.selection.summary import summarise

NO_MEMORY = "no memory"


@dataclass(frozen=True, eq=False)
class Decision:
    """The `winner` of a `search`, or its least bad candidate, with its `tests` and all the `rows`.

    `closures` is the search among those, if there was one. `refused` is a candidate that forecast
    far better, but was not bounded. `why_fixed` says why the modes do not move with a feature.
    """

    winner: Finalist
    search: Search
    tests: BackTests
    rows: Sequence[Row]
    closures: Search | None = None
    decoder: DecoderRecipe = field(default_factory=DecoderRecipe)
    noise: NoiseSettings = field(default_factory=NoiseSettings)
    refused: Candidate | None = None
    why_fixed: str = ""

    @classmethod
    def of(cls, search: Search, winner: Finalist | None = None) -> Self:
        winner = winner or search.winner or search.find_least_bad()
        return cls(winner, search, search.scorer.back_test(winner.candidate), search.rows())

    @property
    def candidate(self) -> Candidate:
        return self.winner.candidate

    @property
    def problem(self) -> ReducedProblem:
        return self.candidate.problem

    @property
    def options(self) -> Options:
        return self.search.options

    @property
    def name(self) -> str:
        """In the rows of later searches."""
        recipe = self.candidate.recipe
        return NO_MEMORY if isinstance(recipe, ClosureRecipe) else str(recipe)

    @cached_property
    def outputs(self) -> list[ReadoutRecipe]:
        if not self.problem.outputs:
            return []
        factors = drive_factors(self.problem, self.options.formulas)
        return output_recipes(self.tests.follow(), factors)

    def fit(self, record: ReducedProblem | None = None) -> FittedModel:
        """To all the data: that of `record`, if the winner was chosen on a sample of it."""
        (recipe, problem, number), dynamics = self.candidate, self.candidate.fit()
        selection = summarise(self.winner, self.search, self.closures, self.rows)
        if record is not None:
            problem = record.truncate(problem.r)
            if self.search.check.admits(
                whole := fit_candidate(recipe, number, problem), self.problem
            ):
                dynamics = whole
            else:
                selection = selection.noting(
                    "Fitted to the whole record the model was not bounded, so it was fitted to the "
                    "sample on which it was chosen."
                )
        model = FittedModel(
            coordinates=self.decoder.fit(problem),
            dynamics=dynamics,
            training=Training.of(problem),
            selection=selection,
            readouts=fit_outputs(problem, self.outputs),
            range=Range.of(problem),
        )
        return model.ending(problem.runs)


def refit_noise(rom: FittedModel, problem: ReducedProblem) -> FittedModel:
    """After a change to the model, which changes what it misses."""
    if rom.perturbations is None:
        return rom
    settings = NoiseSettings.of(rom.perturbations)
    return replace(rom, perturbations=fit_noise(rom.dynamics, problem, settings))
