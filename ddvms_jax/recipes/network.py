"""A neural state-space model, as a recipe that users can name."""

from dataclasses import dataclass
from typing import final

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.recipes.memory.menu import choose_clock, count_states
from ddvms_jax.recipes.memory.networks import HORIZON, TrainedStates
from ddvms_jax.recipes.memory.recipe import MemoryRecipe
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.options import Options
from ddvms_jax.search.recipe import Proposal
from ddvms_jax.search.search import CHEAP, Menu, Round, Search


@final
@dataclass(frozen=True)
class Network(Menu):
    """A recipe: a few hidden states, which one layer of sigmoid units moves and reads out.

    It is trained by Adam on its own forecasts, and makes no use of an equation.

    Args:
        states: the most hidden states. Default: two more than r, and at least four.
        units: the width of the layer.
        seeds: so many networks are trained side by side. With inputs the model is their mean, and
            without it is the one that fits best.
        steps: of Adam.
    """

    states: int | None = None
    units: int = TrainedStates.units
    seeds: int = TrainedStates.seeds
    steps: int = TrainedStates.steps

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if (name, value) != ("states", None):
                checks.whole_number(value, name)
        shape = (self.seeds, self.units, HORIZON * 128 + 8 * self.seeds * self.units)
        check_size(shape, "Training the networks", "Ask for fewer units or seeds")

    def list_first(self, problem: ReducedProblem) -> list[MemoryRecipe]:
        return [self._bind(problem, Options())]

    def propose(self, search: Search, round_: int) -> Round:
        """It is dear, so it is tried only at the largest r."""
        problem = search.problems[-1]
        return Round(
            [Proposal(self._bind(problem, search.options), problem)] if round_ == CHEAP else []
        )

    def _bind(self, problem: ReducedProblem, options: Options) -> MemoryRecipe:
        states = self.states or count_states(problem.r)
        method = TrainedStates(states, self.units, self.seeds, self.steps)
        clock = choose_clock(problem, options)._replace(substeps=0)
        return MemoryRecipe(clock, [method], str(method))
