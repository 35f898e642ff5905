"""Which recipes with memory are tried: cheap ones first, and dear ones if those lead."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddvms_jax.recipes.memory.curves import Layer, Powers
from ddvms_jax.recipes.memory.hidden import HiddenStates
from ddvms_jax.recipes.memory.lags import Lags
from ddvms_jax.recipes.memory.methods import RIDGES, ManySteps, Method, OneStep, StableModes
from ddvms_jax.recipes.memory.modes import HiddenModes
from ddvms_jax.search import effort
from ddvms_jax.selection.memory.contest import Contest, Data
from ddvms_jax.selection.memory.recipes import MemoryCandidate, MemoryRecipe


class Round(NamedTuple):
    """`recipes` are made from the candidates with memory so far, the best first.

    At most `places` of them go on from the first fold. Dear ones must also take the lead there.
    """

    recipes: Callable[[Sequence[MemoryCandidate]], list[MemoryRecipe]]
    places: int
    dear: bool


_LENGTHS = tuple(2**n for n in range(1, effort.LONGEST_MEMORY.bit_length()))


def first_round(contest: Contest) -> list[MemoryRecipe]:
    """At each r: linear memory, short and long, and a little of it beside the usual terms."""
    shapes = [
        Lags(4),
        Lags(16),
        Lags(64),
        Lags(2, Powers(2), latest=2),
        Lags(4, Powers(3), latest=2),
        Lags(24, Powers(3), directions=8),
    ]
    every = list(contest.data.values())
    recipes = [x for data in every for x in _regressions(contest, data, shapes)]
    if contest.clock.substeps:
        # The first term of the memory that truncating a quadratic equation leaves is cubic. And a
        # truncated equation may be so unstable that a model does better without its steps.
        every += [data.without_equation() for data in every]
        cubic = [Lags(2, Powers(3), latest=1)]
        recipes += [x for data in every for x in _regressions(contest, data, cubic)]
    return recipes


def more_features(leaders: Sequence[MemoryCandidate]) -> list[MemoryRecipe]:
    shapes = [Lags(length) for length in _LENGTHS]
    shapes += [Lags(length, Powers(degree), latest=1) for length in (2, 16) for degree in (2, 3)]
    shapes += [
        Lags(latest, Powers(degree), latest=latest) for latest in (2, 3) for degree in (2, 3)
    ]
    curves = (Powers(3), Powers(5), Layer(150))
    shapes += [Lags(16, curve, latest=latest) for latest in (2, 3, 5) for curve in curves]
    shapes += [Lags(length, Layer(400), latest=length) for length in (8, 16, 32, 64)]
    shapes += [
        Lags(length, Powers(degree), directions=count)
        for length in (8, 24, 64)
        for count, degree in ((2, 5), (4, 3), (4, 5), (8, 3))
    ]
    return _regressions(leaders[0].contest, leaders[0].data, shapes)


def three_scales(leaders: Sequence[MemoryCandidate]) -> list[MemoryRecipe]:
    contest, data, best = leaders[0].contest, leaders[0].data, leaders[0].method
    r, given = data.problem.r, contest.options.r1
    if contest.options.closure != "3s" or r == 1 or not isinstance(best, OneStep):
        return []
    splits = np.unique(np.geomspace(1, r - 1, 4).round() if given is None else given).astype(int)
    near = [x for x in RIDGES if abs(np.log10(x / best.ridge)) < 3]
    methods = tuple(
        replace(best, r1=r1, large=large, ridge=small)
        for r1 in splits[splits < r].tolist()
        for large in near
        for small in near
        if large != small and best.ridge in (large, small)
    )
    return [
        MemoryRecipe(contest, data, methods, f"{_label(contest, data, best.lags)}, three scales")
    ] * bool(methods)


def many_steps(leaders: Sequence[MemoryCandidate]) -> list[MemoryRecipe]:
    """The equation's steps follow the state, so these fits, which hold the forcing, go without."""
    contest, data = leaders[0].contest, leaders[0].data.without_equation()
    methods: list[Method] = [*_polished(leaders, data)]
    hidden = [HiddenStates(24, *own) for own in ((2, Powers(3)), (3, Powers(3)), (3, Layer(12)))]
    methods += [
        ManySteps(x)
        for x in hidden
        if _affordable(x, x.states, data) and _fits(contest, data, Lags(24), 1)
    ]
    if contest.clock.factors is None:
        methods += [
            StableModes(HiddenModes(length, states))
            for length, states in ((32, 8), (100, 32))
            if _fits(contest, data, Lags(length), 1)
        ]
    return [MemoryRecipe(contest, data, (x,), str(x)) for x in methods]


FIRST_PLACES = 6
LATER_ROUNDS = (
    Round(more_features, 12, False),
    Round(many_steps, 2, True),
    Round(three_scales, 1, True),
)


def _polished(leaders: Sequence[MemoryCandidate], data: Data) -> list[ManySteps]:
    """The best regression that has few enough weights."""
    own = [x.method for x in leaders if x.data == data and isinstance(x.method, OneStep)]
    return [
        ManySteps(x) for x in own if _affordable(x, x.lags.length * data.records.columns, data)
    ][:1]


def _affordable(method: OneStep | HiddenStates, states: int, data: Data) -> bool:
    """The derivative of each state by each weight is carried along every forecast."""
    weights = method.weights(data.records)
    return weights <= effort.MOST_WEIGHTS and weights * states <= effort.MOST_SLOPES


def _regressions(contest: Contest, data: Data, shapes: Sequence[Lags]) -> list[MemoryRecipe]:
    return [
        MemoryRecipe(
            contest,
            data,
            tuple(OneStep(lags, ridge) for ridge in RIDGES),
            _label(contest, data, lags),
        )
        for lags in dict.fromkeys(shapes)
        if _fits(contest, data, lags, 2)
    ]


def _label(contest: Contest, data: Data, lags: Lags) -> str:
    return str(lags) + ", without the equation" * (data.clock != contest.clock)


def _fits(contest: Contest, data: Data, lags: Lags, each: int) -> bool:
    """Every fold must keep most of its samples as targets, and have so many for `each` feature.

    With fewer than two, the weights of a regression are off by more than the noise that does it.
    One will do for a regression that only starts a fit.
    """
    for fold in contest.folds:
        records = data.seen(fold).records
        windows, features = records.count(lags.length + 1), lags.features(records)
        if features > min(effort.MOST_FEATURES, windows / each) or 2 * windows < records.count(1):
            return False
    return True
