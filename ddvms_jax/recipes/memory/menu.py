"""Which recipes with memory are tried: cheap ones first, and dear ones if those lead."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, final

import numpy as np

from ddvms_jax.dynamics.driven import ParameterFactors
from ddvms_jax.dynamics.memory.sampling import Clock
from ddvms_jax.recipes.closures.families import drive_factors
from ddvms_jax.recipes.memory.curves import Layer, Powers
from ddvms_jax.recipes.memory.hidden import HiddenStates
from ddvms_jax.recipes.memory.kernels import MOST_CENTRES, Kernels
from ddvms_jax.recipes.memory.lags import Lags
from ddvms_jax.recipes.memory.leaders import average_paths, average_steps, find_leaders
from ddvms_jax.recipes.memory.methods import (
    RIDGES,
    ManySteps,
    Method,
    OneStep,
    StableModes,
)
from ddvms_jax.recipes.memory.modes import HiddenModes
from ddvms_jax.recipes.memory.networks import HORIZON, LAGS, TrainedStates
from ddvms_jax.recipes.memory.observed import sample_runs
from ddvms_jax.recipes.memory.recipe import MemoryRecipe
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.pace import stiffness
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search import effort
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.search.constants import BEATS, NETWORK_ERROR
from ddvms_jax.search.correlation import is_mixing
from ddvms_jax.search.folds import block_folds, held_back_folds
from ddvms_jax.search.options import Options
from ddvms_jax.search.recipe import Proposal
from ddvms_jax.search.search import (
    AVERAGES,
    CHEAP,
    DEAR,
    MANY_STEPS,
    NETWORKS,
    THREE_SCALES,
    Menu,
    Round,
    Search,
)

#: For each round that is played, how many of its recipes go on from the first fold.
PLACES = {CHEAP: 6, DEAR: 12, MANY_STEPS: 2, THREE_SCALES: 1, NETWORKS: 1, AVERAGES: 2}
_LENGTHS = tuple(2**n for n in range(1, effort.LONGEST_MEMORY.bit_length()))


@final
@dataclass(frozen=True)
class Memories(Menu):
    """Lags and hidden states, where `model="auto"` allows them."""

    def list_first(self, problem: ReducedProblem) -> list[MemoryRecipe]:
        return _Setting.of(problem, problem, Options()).list_cheap()

    def propose(self, search: Search, round_: int) -> Round:
        options, widest = search.options, search.problems[-1]
        if not (round_ in PLACES and options.free and held_back_folds(widest)):
            return Round()
        if round_ == CHEAP:
            return _propose_cheap(search)
        if not (leaders := find_leaders(search)):
            return Round()
        if round_ == AVERAGES:
            paths = [] if is_mixing(widest) else average_paths(leaders, search.is_sound)
            return Round([*average_steps(leaders), *paths], PLACES[round_])
        problem, clock, best, *_ = leaders[0]
        setting = _Setting.of(problem, widest, options)._replace(clock=clock)
        if round_ == NETWORKS:
            return _propose_network(search, setting)
        if round_ == DEAR:
            recipes = setting.list_more_features()
        elif round_ == MANY_STEPS:
            plain = clock._replace(substeps=0)
            polished = [x.method for x in leaders if (x.problem, x.clock) == (problem, plain)]
            recipes = setting._replace(clock=plain).list_many_steps(polished)
        else:
            recipes = setting.list_three_scales(best, options)
        tried = {str(x.recipe) for x in search.finalists if x.problem is problem}
        return Round([Proposal(x, problem) for x in recipes if str(x) not in tried], PLACES[round_])


@final
@dataclass(frozen=True)
class LinearLags(Menu):
    """The quickest of the `Memories`, which serve to tell good coordinates from bad."""

    def list_first(self, problem: ReducedProblem) -> list[MemoryRecipe]:
        return _Setting.of(problem, problem, Options()).list_linear()

    def propose(self, search: Search, round_: int) -> Round:
        problems = search.problems if round_ == CHEAP else ()
        settings = (_Setting.of(x, search.problems[-1], search.options) for x in problems)
        proposals = [Proposal(recipe, x.problem) for x in settings for recipe in x.list_linear()]
        return Round(proposals, PLACES[CHEAP])


def _propose_cheap(search: Search) -> Round:
    """They end after one fold, if a sound model that was there before them leads on it."""
    settings = (_Setting.of(x, search.problems[-1], search.options) for x in search.problems)
    proposals = [Proposal(recipe, x.problem) for x in settings for recipe in x.list_cheap()]
    earlier = [x for finalists in search.finalists.values() for x in finalists]
    if search.is_exact(search.first_error()):
        return Round()
    search.enter(proposals)
    beaten = any(
        x.errors[0] <= search.first_error(proposals) and search.is_sound(x) for x in earlier
    )
    return Round(proposals, 0 if beaten else PLACES[CHEAP])


def _propose_network(search: Search, setting: "_Setting") -> Round:
    """Only if the winner leaves much beside the noise. It goes on if it comes near the leaders."""
    problem, winner = setting.problem, search.winner
    enough = np.hypot(NETWORK_ERROR * problem.spread, np.linalg.norm(problem.noise))
    if winner is not None and search.find_typical(winner.errors) < enough:
        return Round()
    proposals = [Proposal(recipe, problem) for recipe in setting.list_networks()]
    search.enter(proposals)
    is_near = search.first_error(proposals) < search.first_error() / BEATS**2
    return Round(proposals, PLACES[NETWORKS] if is_near else 0)


def choose_clock(problem: ReducedProblem, options: Options) -> Clock:
    """With any equation that is cheap enough to step, and with the parameters."""
    clock, found = plain_clock(problem), drive_factors(problem, options.formulas)
    factors = next((x for x in found if isinstance(x, ParameterFactors)), None)
    steps = 0 if problem.learned else int(np.ceil(clock.spacing * stiffness(problem)))
    return clock._replace(substeps=steps if steps <= effort.MOST_SUBSTEPS else 0, factors=factors)


def count_states(r: int) -> int:
    """Of a network: the coefficients and a hidden oscillation, or else two oscillations."""
    return max(r + 2, 4)


class _Setting(NamedTuple):
    """What decides which recipes are affordable. `usual` is the clock that uses any equation."""

    problem: ReducedProblem
    folds: Sequence[Fold]
    usual: Clock
    clock: Clock

    @classmethod
    def of(cls, problem: ReducedProblem, widest: ReducedProblem, options: Options) -> "_Setting":
        """The clock and the folds are those of the widest problem, so that every r has the same."""
        clock = choose_clock(widest, options)
        return cls(problem, block_folds(widest, clock.spacing), clock, clock)

    def list_linear(self) -> list[MemoryRecipe]:
        return self._regress([Lags(1), Lags(4), Lags(16)])

    def list_cheap(self) -> list[MemoryRecipe]:
        """Linear memory, short and long, and a little of it beside the usual terms."""
        shapes = [Lags(4), Lags(16), Lags(64), Lags(2, Powers(2), latest=2)]
        shapes += [Lags(4, Powers(3), latest=2), Lags(24, Powers(3), directions=8)]
        if not self.clock.substeps:
            return self._regress(shapes) + self._list_kernels()
        # The first term of the memory that truncating a quadratic equation leaves is cubic. And a
        # truncated equation may be so unstable that a model does better without its steps.
        cubic, plain = Lags(2, Powers(3), latest=1), self.clock._replace(substeps=0)
        return self._regress([*shapes, cubic]) + self._replace(clock=plain)._regress([cubic])

    def list_more_features(self) -> list[MemoryRecipe]:
        shapes = [Lags(length) for length in (*_LENGTHS, self._find_longest())]
        shapes += [
            Lags(length, Powers(degree), latest=1) for length in (2, 16) for degree in (2, 3)
        ]
        shapes += [Lags(n, Powers(degree), latest=n) for n in (2, 3) for degree in (2, 3)]
        curves = (Powers(3), Powers(5), Layer(150))
        shapes += [Lags(16, curve, latest=latest) for latest in (2, 3, 5) for curve in curves]
        shapes += [Lags(length, Layer(400), latest=length) for length in (8, 16, 32, 64)]
        shapes += [
            Lags(length, Powers(degree), directions=count)
            for length in (8, 24, 64)
            for count, degree in ((2, 5), (4, 3), (4, 5), (8, 3))
        ]
        return self._regress(shapes)

    def list_many_steps(self, leading: Sequence[Method]) -> list[MemoryRecipe]:
        """The first of the `leading` regressions that has few enough weights, and hidden states.

        The equation's steps follow the state, so these fits, which hold the forcing, go without.
        """
        columns = sample_runs(self.problem, self.clock).columns
        regressions = (x for x in leading if isinstance(x, OneStep))
        starts: list[OneStep | HiddenStates] = []
        starts += [x for x in regressions if self._affords(x, x.lags.length * columns)][:1]
        if self._has_data_for(Lags(24), 1):
            shapes = ((2, Powers(3)), (3, Powers(3)), (3, Layer(12)))
            hidden = (HiddenStates(24, *shape) for shape in shapes)
            starts += [x for x in hidden if self._affords(x, x.states)]
        methods: list[Method] = list(map(ManySteps, starts))
        for length, states in ((32, 8), (100, 32)):
            if self.clock.factors is None and self._has_data_for(Lags(length), 1):
                methods.append(StableModes(HiddenModes(length, states)))
        return [MemoryRecipe(self.clock, [x], str(x), must_lead=True) for x in methods]

    def list_three_scales(self, best: Method, options: Options) -> list[MemoryRecipe]:
        r, given = self.problem.r, options.r1
        if options.closure != "3s" or r == 1 or not isinstance(best, OneStep):
            return []
        splits = np.unique(np.geomspace(1, r - 1, 4).round() if given is None else given).astype(
            int
        )
        near = [x for x in RIDGES if abs(np.log10(x / best.ridge)) < 3]
        methods = [
            replace(best, r1=r1, large=large, ridge=small)
            for r1 in splits[splits < r].tolist()
            for large in near
            for small in near
            if large != small and best.ridge in (large, small)
        ]
        name = f"{self._name(best.lags)}, three scales"
        return [MemoryRecipe(self.clock, methods, name, must_lead=True)] if methods else []

    def list_networks(self) -> list[MemoryRecipe]:
        """For a few values, with enough ticks for the weights."""
        clock = self.clock._replace(substeps=0)
        records = sample_runs(self.problem, clock)
        method = TrainedStates(count_states(self.problem.r))
        has_data = records.count(LAGS + HORIZON) >= 2 * method.weights(records)
        if records.columns > effort.NETWORK_COLUMNS or not has_data:
            return []
        return [MemoryRecipe(clock, [method], str(method))]

    def _find_longest(self) -> int:
        """The most lags that the data can fit, if over 32. A sum of many waves needs them."""
        lengths = range(effort.LONGEST_MEMORY, effort.LONGEST_MEMORY // 4, -16)
        return next((x for x in lengths if self._has_data_for(Lags(x), 2)), _LENGTHS[0])

    def _list_kernels(self) -> list[MemoryRecipe]:
        """For a short record of a few values, nearly all of which they can remember."""
        records, kernels = sample_runs(self.problem, self.clock), Kernels()
        is_short = records.count(1) <= MOST_CENTRES and records.columns <= effort.KERNEL_COLUMNS
        seen = (sample_runs(fold.seen(self.problem), self.clock) for fold in self.folds)
        if not is_short or any(2 * x.count(kernels.length + 1) < x.count(1) for x in seen):
            return []
        kernels = replace(kernels, padded_centres=records.count(kernels.length + 1))
        return [MemoryRecipe(self.clock, [kernels], str(kernels))]

    def _regress(self, shapes: Sequence[Lags]) -> list[MemoryRecipe]:
        return [
            MemoryRecipe(self.clock, [OneStep(lags, ridge) for ridge in RIDGES], self._name(lags))
            for lags in dict.fromkeys(shapes)
            if self._has_data_for(lags, 2)
        ]

    def _name(self, lags: Lags) -> str:
        return str(lags) if self.clock == self.usual else f"{lags}, without the equation"

    def _affords(self, method: OneStep | HiddenStates, states: int) -> bool:
        """The derivative of each state by each weight is carried along every forecast."""
        weights = method.weights(sample_runs(self.problem, self.clock))
        return weights <= effort.MOST_WEIGHTS and weights * states <= effort.MOST_SLOPES

    def _has_data_for(self, lags: Lags, each: int) -> bool:
        """Every fold must keep most of its samples as targets, and have so many for `each` feature.

        With fewer than two, the weights of a regression are off by more than the noise that does
        it. One will do for a regression that only starts a fit.
        """
        for fold in self.folds:
            records = sample_runs(fold.seen(self.problem), self.clock)
            windows, features = records.count(lags.length + 1), lags.features(records)
            if features > min(effort.MOST_FEATURES, windows / each) or 2 * windows < records.count(
                1
            ):
                return False
        return True
