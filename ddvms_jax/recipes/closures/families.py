"""The families of closures that are tried, when the caller names none."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from ddvms_jax.closure.conserving import Conserving
from ddvms_jax.closure.dmd import DMD
from ddvms_jax.closure.estimator import Family
from ddvms_jax.closure.forms import Cubic, Form, Linear, Quadratic
from ddvms_jax.closure.regularisers import Ridge, TruncatedSVD
from ddvms_jax.closure.trajectory.directions import MOST_WEIGHTS
from ddvms_jax.closure.trajectory.estimator import Trajectory
from ddvms_jax.closure.trajectory.linear import StableLinear
from ddvms_jax.dynamics.derivatives import time_derivative
from ddvms_jax.dynamics.driven import Factors, InputFactors, ParameterFactors, Product
from ddvms_jax.dynamics.dual import MOST_DENSE_R
from ddvms_jax.dynamics.features import Block
from ddvms_jax.dynamics.formulas import replace_names
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.monomials import Monomials
from ddvms_jax.dynamics.steppers import HIGH_ORDER
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.dynamics.term import most
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.pace import ROUND_OFF, pace, spacing, stiffness
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search import effort
from ddvms_jax.search.constants import CLEAN_RIDGES, NOISE_RIDGES, SPANS, SUSTAINED
from ddvms_jax.search.correlation import is_mixing
from ddvms_jax.search.folds import is_forecast
from ddvms_jax.search.options import Options, list_families
from ddvms_jax.search.scores import averages_of

#: In radians between snapshots. Below it, sixth-order differences of clean data are exact enough.
_FINE_TURN = 0.2
#: A closure is meant to remove nine tenths of its target, so the target must be right to this.
_OTHER_RATES = 0.1
#: Terms conserve energy if less than this share of them changes it: a grid's error, and no physics.
_CONSERVED = 1e-3


def drive_factors(problem: ReducedProblem, formulas: Sequence[str]) -> list[Factors]:
    factors: list[Factors] = []
    if problem.needs.inputs:
        factors.append(InputFactors.of(np.asarray(problem.drive.inputs)))
    if len(problem.settings) > 1:
        formulas = replace_names(formulas, problem.parameter_names)
        factors.append(ParameterFactors.of(np.array(list(problem.settings)), formulas))
    elif formulas:
        raise InputError(
            "parameter_features needs runs at several parameters. Give a list of them."
        )
    return factors


def choose_families(
    problem: ReducedProblem, options: Options, factors: Sequence[Factors], scheme: Scheme
) -> tuple[list[Family], list[Family]]:
    """For the large scales, and for the small."""
    if options.closure == "none":
        return [], []
    large, small = (
        [_add_drive(problem, family, factors) for family in list_families(given)]
        for given in (options.families, options.small_families)
    )
    if not large:
        forecast, cubic = is_forecast(problem, options.horizon), options.model == "auto"
        large = _list_defaults(problem, factors, scheme.order, cubic=cubic, forecast=forecast)
        if options.score and averages_of(options.score, problem):
            large = _narrow_for_averages(problem, large)
        else:
            # These come to rest at the mean, which would win a score of averages.
            large += _list_linear_models(problem, factors)
    return large, small or large


def _add_drive(problem: ReducedProblem, family: Family, factors: Sequence[Factors]) -> Family:
    """A caller's form is given the features without which it could not follow the drive."""
    blocks = family.form.blocks or _drive_blocks(problem, factors, family.form.degree)[0]
    return replace(family, form=replace(family.form, blocks=blocks))


def add_idle_terms(model: Model, factors: Sequence[Factors]) -> Model:
    """A model that ignores the inputs or the parameters still takes them, with no weight."""
    ignored = [x for x in factors if most([x.needs, model.needs]) != model.needs]
    blocks = [Product(x, Monomials(0, 0)) for x in ignored]
    idle = {x.label: x.term(np.zeros((model.r, len(x.factors)))) for x in blocks}
    return Model(model.known, model.fitted | idle)


def _list_defaults(
    problem: ReducedProblem, factors: Sequence[Factors], order: int, *, cubic: bool, forecast: bool
) -> list[Family]:
    """`order` is that of the stepper."""
    constant = problem.learned or bool(np.any(problem.galerkin.galerkin.constant))
    plainest = _drive_blocks(problem, factors, 2)[0]
    shape: dict[str, Any] = {"constant": constant, "normalize": True, "blocks": plainest}
    forms: list[Form] = [
        replace(kind(**shape), blocks=blocks)
        for kind in (Linear, Quadratic)
        for blocks in _drive_blocks(problem, factors, kind.degree)
    ]
    if cubic and effort.affords_cubic(problem):
        forms.append(Cubic(**shape))
    families = [Family(form, Ridge()) for form in forms]
    if not forecast:
        families.append(Family(Quadratic(**shape), TruncatedSVD()))
    if problem.r <= effort.CONSERVING_R:
        families.append(Family(Conserving(**shape), Ridge()))
    # Rates do not show the error of a stepper of low order, which a closure can also correct.
    exact = order >= HIGH_ORDER and _rates_are_exact(problem)
    return families if exact else families + _trajectories(problem, forms)


def _narrow_for_averages(problem: ReducedProblem, families: list[Family]) -> list[Family]:
    """Where the equation's quadratic terms conserve energy, only closures that keep it so.

    Any other has paths that blow up, and chaos finds them in time. Few runs do not show that, so
    the best average among many such closures belongs to one that was lucky.
    """
    conserving = [x for x in families if isinstance(x.form, Conserving)]
    if not conserving:
        return families
    tensor = np.asarray(problem.galerkin.galerkin.quadratic)
    gain = np.mean([tensor.transpose(order) for order in permutations(range(3))], axis=0)
    conserves = np.linalg.norm(gain) < _CONSERVED * np.linalg.norm(tensor)
    return conserving if conserves and is_mixing(problem) else families


def _list_linear_models(problem: ReducedProblem, factors: Sequence[Factors]) -> list[Family]:
    """What DMD and its optimised variants would find, so that no model is much worse than they."""
    if problem.galerkin.needs.parameters:
        return []
    form = Linear(constant=True, normalize=True, blocks=_drive_blocks(problem, factors, 1)[0])
    (spans, ridges), steady = _ladders(problem), SUSTAINED * problem.noise.any()
    # It has so few weights that its ridge only has to make the fit unique.
    ridge = Ridge(ridges[-1])
    optimised = [Family(form, ridge, StableLinear(span, float(steady))) for span in spans]
    return optimised if factors else [*optimised, Family(Linear(), Ridge(ROUND_OFF**2), DMD())]


def _drive_blocks(
    problem: ReducedProblem, factors: Sequence[Factors], degree: int
) -> list[tuple[Block, ...]]:
    """Sets of features for a form of this degree, the plainest first."""
    inputs = [x for x in factors if x.needs.inputs and problem.learned]
    parameters = [x for x in factors if x.needs.parameters]
    direct = [Product(x, Monomials(0, 0)) for x in inputs]
    forcing = (*direct, *(Product(x, block) for x in parameters for block in direct))
    highest = min(degree, 2 if problem.r <= MOST_DENSE_R else 1)
    affine, whole = ((*(Product(x, Monomials(0, n)) for x in parameters),) for n in (1, highest))
    bilinear = tuple(Product(x, Monomials(1, 1)) for x in inputs)
    sets = [forcing + affine, forcing + whole + bilinear]
    return list(dict.fromkeys(sets if problem.learned else [(), *sets]))


def _trajectories(problem: ReducedProblem, forms: Sequence[Form]) -> list[Family]:
    r, stiff = problem.r, stiffness(problem) * spacing(problem) > effort.MOST_SUBSTEPS
    if r > effort.TRAJECTORY_R or stiff:
        return []
    (spans, ridges), families = _ladders(problem), []
    for form in forms:
        if form.degree < 3 or r * form.used(r).sum() <= MOST_WEIGHTS:
            ridge = Ridge(ridges[-1] if form.degree == 1 and problem.learned else ridges)
            families += [Family(form, ridge, Trajectory(span)) for span in spans]
    return families


def _ladders(problem: ReducedProblem) -> tuple[Sequence[int], Sequence[float]]:
    """The spans and the ridge weights of trajectory fits."""
    if not problem.noise.any():
        return SPANS[:-1], CLEAN_RIDGES
    share = float(np.sum(problem.noise**2)) / problem.spread**2
    return SPANS, [float(f"{multiple * share:.0e}") for multiple in NOISE_RIDGES]


def _rates_are_exact(problem: ReducedProblem) -> bool:
    """A solver that rings, or that had another equation, leaves rates that the data lacks."""
    if problem.learned or problem.noise.any() or pace(problem) * spacing(problem) >= _FINE_TURN:
        return False
    misses = [run.rates - time_derivative(run.times, run.coefficients) for run in problem.runs]
    return bool(np.linalg.norm(np.vstack(misses)) <= _OTHER_RATES * np.linalg.norm(problem.targets))
