"""The one rule behind `fit`'s defaults. It sees only the training data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import diffrax
import numpy as np

from ddvms_jax.closure.conserving import Conserving
from ddvms_jax.closure.estimator import Family
from ddvms_jax.closure.forms import Cubic, Form, Linear, Quadratic
from ddvms_jax.closure.regularisers import Ridge, TruncatedSVD
from ddvms_jax.closure.trajectory.directions import MOST_WEIGHTS
from ddvms_jax.closure.trajectory.estimator import Trajectory
from ddvms_jax.closure.trajectory.linear import StableLinear
from ddvms_jax.dynamics.derivatives import time_derivative
from ddvms_jax.dynamics.driven import Factors, InputFactors, ParameterFactors, Product
from ddvms_jax.dynamics.features import Block
from ddvms_jax.dynamics.monomials import Monomials
from ddvms_jax.dynamics.steppers import is_implicit
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.knowledge import Knowledge
from ddvms_jax.reduction.pace import pace, spacing, stiffness
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.reduction.reduce import coefficients_of
from ddvms_jax.selection import scores
from ddvms_jax.selection.chaos import memory
from ddvms_jax.selection.handicap import Handicaps
from ddvms_jax.snapshots import Snapshots

#: The last part of each run that tests a forecast. The rest still determines the model.
HELD_BACK = 0.3
#: With fewer snapshots, a held-back tail has too few to tell models apart.
FEWEST_SNAPSHOTS = 10
#: A user's start is a measurement, or comes from another run, and is off by at least this much.
PERTURBATION = 0.03
#: In a forecast, errors within this factor are a tie, which goes to a model that also survives
#: starts moved this many times further.
NEAR_TIE, STURDIER = 1.1, 3.0

#: The best of many candidates owes some of its lead on held-back data to luck, and the more so the
#: more weights it has. So in a forecast a richer form must cut the error to this fraction of a
#: linear one's, by its degree.
_FORM_MARGINS = {1: 1.0, 2: 0.88, 3: 0.63}
#: So must further features of the inputs or the parameters.
_DRIVE_MARGIN = 0.8
#: For the same reason, the best of thousands of three-scale candidates must cut it to this.
#: With no equation there is no closure whose scales differ, and luck is the likelier cause.
_THREE_SCALE_MARGIN, _LEARNED_THREE_SCALE_MARGIN = 0.6, 0.3
#: The margins apply to the error above the noise, of which this share is sure to be there.
_SURE_NOISE = 0.8

#: The largest r at which each of these costs no more than the rest of the search.
_TRAJECTORY_R, _CUBIC_R, _CONSERVING_R = 16, 20, 25
#: Noisy data can determine this many weights with little ridge, and each such fit is quick.
_FEW_WEIGHTS = 150
#: A linear model has few weights, so its ridge only has to make the fit unique.
_LINEAR_RIDGE = 1e-3
#: In radians between snapshots. Below it, sixth-order differences of clean data are exact enough.
_FINE_TURN = 0.2
#: A closure is meant to remove nine tenths of its target, so the target must be right to this.
_OTHER_RATES = 0.1
#: With more steps than this between snapshots the equation is stiff, and a trajectory fit slow.
_MOST_SUBSTEPS = 30
#: The singular values of a pair of modes, over a few periods, differ by less than this factor. A
#: gap between pairs is several times as wide as that within one.
_PAIR = 1.1
#: The decoder's modes: enough for several harmonics of each resolved one, within this memory.
_FURTHER_MODES, _FURTHER_BYTES = 40, 2**29

#: Back-tests start from these fractions of each run. The first reaches as far ahead, for its data,
#: as a forecast of 30 % does. The second shows how errors grow beyond that.
ORIGINS = (1 - HELD_BACK, 0.5)
#: When r is chosen, one is tried from each of these ranges. Beyond 16, a learned quadratic model
#: has more weights than a run can determine.
RANKS = ((2, 3), (4, 6), (7, 10), (11, 16))
#: More modes must cut the back-tested error to this fraction, which one test can just tell.
RANK_MARGIN = 0.75
#: An error below this fraction of the data's variation is less than any solver's own.
NEGLIGIBLE = 1e-3


def is_chaotic(problem: ReducedProblem) -> bool:
    """A response to irregular inputs looks the same, but can be forecast."""
    return not problem.needs.inputs and memory(max(problem.runs, key=len)).chaotic


def is_forecast(problem: ReducedProblem, horizons: Sequence[float]) -> bool:
    pairs = zip(problem.runs, horizons, strict=True)
    return any(horizon > run.times[-1] + np.diff(run.times).max() / 2 for run, horizon in pairs)


def centring_helps(basis: Basis, snapshots: Sequence[Snapshots]) -> bool:
    """Whether r cuts a pair of modes in two, and would not once the mean has left the basis.

    Half a pair cannot oscillate by itself.
    """
    if basis.width <= basis.r + 1:
        return False
    wide = np.vstack([coefficients_of(run, basis.resolved(basis.r + 2)) for run in snapshots])
    spectra = (np.linalg.svd(a, compute_uv=False) for a in (wide, wide - wide.mean(axis=0)))
    plain, centred = (x[basis.r - 1] / max(x[basis.r], 1e-300) for x in spectra)
    return bool(plain < _PAIR and centred > max(plain**5, 1.02))


def further_modes(unknowns: int) -> int:
    return int(np.clip(_FURTHER_BYTES // (16 * unknowns), 8, _FURTHER_MODES))


def leaves_runs_out(problem: ReducedProblem) -> bool:
    """Whether enough values of the parameters remain, without one, to fix an affine model."""
    points = np.array(list(problem.settings))
    return len(points) > max(int(np.count_nonzero(np.ptp(points, axis=0))) + 1, 2)


def rehearsal(problem: ReducedProblem) -> Knowledge:
    """What the winner is fitted to, when readouts are chosen on its path through the rest."""
    if leaves_runs_out(problem):
        return Knowledge(own_basis=True, without=next(iter(problem.settings.values())))
    return Knowledge(1 - HELD_BACK, own_basis=True)


def unseen_parameters(problem: ReducedProblem) -> list[Knowledge]:
    """Back-tests without the most central values of the parameters: two, if there are many."""
    groups = list(problem.settings.values())[: 2 if len(problem.settings) > 4 else 1]
    return (
        [Knowledge(own_basis=True, without=x) for x in groups] if len(problem.settings) > 2 else []
    )


def drive_factors(problem: ReducedProblem, formulas: Sequence[str]) -> list[Factors]:
    factors: list[Factors] = []
    if problem.needs.inputs:
        factors.append(InputFactors.of(np.asarray(problem.drive.inputs)))
    if len(problem.settings) > 1:
        factors.append(ParameterFactors.of(np.array(list(problem.settings)), formulas))
    elif formulas:
        raise InputError(
            "parameter_features needs runs at several parameters. Give a list of them."
        )
    return factors


def with_drive(problem: ReducedProblem, family: Family, factors: Sequence[Factors]) -> Family:
    """A caller's form is given the features without which it could not follow the drive."""
    blocks = _drive_blocks(problem, factors, family.form.degree)[0]
    return (
        family if family.form.blocks else replace(family, form=replace(family.form, blocks=blocks))
    )


def _drive_blocks(
    problem: ReducedProblem, factors: Sequence[Factors], degree: int
) -> list[tuple[Block, ...]]:
    """Sets of features for a form of this degree, the plainest first."""
    inputs = [x for x in factors if x.needs.inputs and problem.learned]
    parameters = [x for x in factors if x.needs.parameters]
    direct = [Product(x, Monomials(0, 0)) for x in inputs]
    forcing = (*direct, *(Product(x, block) for x in parameters for block in direct))
    affine, whole = (
        (*(Product(x, Monomials(0, n)) for x in parameters),) for n in (1, min(degree, 2))
    )
    bilinear = tuple(Product(x, Monomials(1, 1)) for x in inputs)
    sets = [()] * (not problem.learned) + [forcing + affine, forcing + whole + bilinear]
    return list(dict.fromkeys(sets))


def default_families(
    problem: ReducedProblem, forecast: bool, model: str, factors: Sequence[Factors]
) -> list[Family]:
    constant = problem.learned or bool(np.any(problem.galerkin.galerkin.constant))
    plainest = _drive_blocks(problem, factors, 2)[0]
    options: dict[str, Any] = {"constant": constant, "normalize": True, "blocks": plainest}
    forms: list[Form] = [
        replace(kind(**options), blocks=blocks)
        for kind in (Linear, Quadratic)
        for blocks in _drive_blocks(problem, factors, kind.degree)
    ]
    if model == "auto" and problem.r <= _CUBIC_R:
        forms.append(Cubic(**options))
    families = [Family(form, Ridge()) for form in forms]
    if not forecast:
        families.append(Family(Quadratic(**options), TruncatedSVD()))
    if problem.r <= _CONSERVING_R:
        families.append(Family(Conserving(**options), Ridge()))
    # Such a model of chaos dies out. That is a fair forecast, but no likeness of the flow.
    if forecast or not is_chaotic(problem):
        families += _stable_linear(problem, plainest)
    return families + _trajectories(problem, forms)


def _stable_linear(problem: ReducedProblem, blocks: tuple[Block, ...]) -> list[Family]:
    """What DMD and its optimised variants would find, so that no model is much worse than they."""
    if problem.galerkin.needs.parameters:
        return []
    # An oscillation that changes by less than half over all the data is taken to be sustained.
    memories, steady = ((1, 25, 125, 625), 0.5) if problem.noise.any() else ((1, 25), 0.0)
    ridge = Ridge(_noise_ridge(problem, _LINEAR_RIDGE))
    return [
        Family(
            Linear(constant=constant, normalize=True, blocks=blocks),
            ridge,
            StableLinear(span, steady),
        )
        for constant in (False, True)
        for span in memories
    ]


def _trajectories(problem: ReducedProblem, forms: Sequence[Form]) -> list[Family]:
    """For data whose rates cannot be trusted. Noise calls for more memory, and for more ridge."""
    r, noisy = problem.r, problem.noise.any()
    fine = pace(problem) * spacing(problem) < _FINE_TURN
    exact = fine and not noisy and not problem.learned and _rates_agree(problem)
    stiff = stiffness(problem) * spacing(problem) > _MOST_SUBSTEPS
    if r > _TRAJECTORY_R or stiff or exact:
        return []
    families = []
    for form in forms:
        weights = r * int(form.used(r).sum())
        # Only data that the form can follow exactly is safe with no ridge.
        memories = [1] if fine else [1, 5]
        ridges = [1e-12] if fine and problem.learned else [1e-6, 1e-12]
        if noisy:
            few = weights <= _FEW_WEIGHTS
            memories, multiples = (
                ([1, 5, 25, 125], [10, 0.1, 1e-4]) if few else ([1, 5, 25], [10, 0.3, 0.01])
            )
            ridges = [_noise_ridge(problem, multiple) for multiple in multiples]
        if form.degree == 1 and problem.learned:
            ridges = [_noise_ridge(problem, _LINEAR_RIDGE)]
        if form.degree < 3 or weights <= (_FEW_WEIGHTS if noisy else MOST_WEIGHTS):
            families += [Family(form, Ridge(ridges), Trajectory(span)) for span in memories]
    return families


def _rates_agree(problem: ReducedProblem) -> bool:
    """A solver that rings, or that had another equation, leaves rates that the data lacks."""
    misses = [run.rates - time_derivative(run.times, run.coefficients) for run in problem.runs]
    return bool(np.linalg.norm(np.vstack(misses)) <= _OTHER_RATES * np.linalg.norm(problem.targets))


def _noise_ridge(problem: ReducedProblem, multiple: float) -> float:
    """A direction of the features that is weaker than their noise cannot be seen."""
    share = float(np.sum(problem.noise**2)) / max(problem.spread**2, 1e-300)
    return max(float(f"{multiple * share:.0e}"), 1e-12)


def default_score(problem: ReducedProblem, forecast: bool, chaotic: bool) -> scores.Score:
    if chaotic:
        return scores.ShortForecasts() + scores.TimeAverage(forgiving=True)
    score: scores.Score = scores.TrajectoryError()
    if forecast and min(map(len, problem.runs)) >= FEWEST_SNAPSHOTS:
        # The tail is short, and tests a closure fitted without it. The whole window shows slow
        # drift in the closure that is returned. With no equation, much depends on how much data
        # there is, so one tail starts later, unless other runs give that data.
        later = HELD_BACK / 2 if problem.learned and not leaves_runs_out(problem) else None
        score = scores.HeldBackTail(HELD_BACK, later) + score
    return scores.LeaveRunsOut() + score if leaves_runs_out(problem) else score


def handicaps(problem: ReducedProblem, families: Sequence[Family]) -> Handicaps:
    """For the default score, which meets the noise in each of at least two parts."""
    floor, forms = _SURE_NOISE * 2 * float(np.sum(problem.noise**2)), {}
    for form in (family.form for family in families):
        extra = form.blocks != families[0].form.blocks
        forms[form] = (_FORM_MARGINS[form.degree] * _DRIVE_MARGIN**extra) ** -2
    three_scales = _LEARNED_THREE_SCALE_MARGIN if problem.learned else _THREE_SCALE_MARGIN
    return Handicaps(forms, three_scales**-2, floor)


def norm_limit(problem: ReducedProblem, horizons: Sequence[float], chaotic: bool) -> float:
    """How large |a| may get. Data that is still growing at its end may go on growing."""
    limits = []
    for run, horizon in zip(problem.runs, horizons, strict=True):
        peaks = np.maximum.accumulate(np.linalg.norm(run.coefficients, axis=1))
        earlier, recent = (min(int(part * len(run)), len(run) - 2) for part in (0.4, 0.7))
        ahead = max(horizon - run.times[-1], 0) / (run.times[-1] - run.times[recent])
        limits.append(peaks[-1] + (peaks[-1] - peaks[recent]) * ahead)
        # A transient about its own mean is largest at its start, and yet moves outwards at its end.
        norms = np.linalg.norm(run.coefficients[recent:], axis=1)
        before, last = (part.max() for part in np.array_split(norms, 2))
        limits.append(
            last + 2 * (last - before) * ahead * bool(np.all(np.diff(_thirds(norms)) > 0))
        )
        if peaks[-1] - peaks[recent] > 1.1 * (peaks[recent] - peaks[earlier]) > 0:
            # Growth that is speeding up may go on at its rate, though not beyond all the data says.
            limits.append(
                peaks[-1] * np.exp(min(ahead * np.log(peaks[-1] / peaks[recent]), np.log(10)))
            )
    # Chaos has rare peaks, and inputs that are played back may drive even an exact model further.
    driven = problem.needs.inputs > 0
    limit = (2.0 if chaotic or driven else 1.2) * max(limits)
    # With no equation to hold a model near the data, it gets at least the data's spread as room.
    return max(limit, max(limits) + problem.spread) if problem.learned else limit


def _thirds(values: np.ndarray) -> list[float]:
    return [part.mean() for part in np.array_split(values, min(3, len(values)))]


def stable_step(problem: ReducedProblem, stepper: diffrax.AbstractSolver) -> float:
    """The snapshot spacing, or less if that is too long to be stable and accurate."""
    longest = max(np.diff(run.times).max() for run in problem.runs)
    rates = np.vstack([run.rates for run in problem.runs])
    a = problem.coefficients
    # A quarter of a radian each step, for the data's own pace and a method of fourth order.
    size = max(np.linalg.norm(a - a.mean(axis=0)), np.linalg.norm(a) / 10)
    demand = 4 * (pace(problem) if problem.learned else float(np.linalg.norm(rates) / size))
    if not is_implicit(stepper):
        order = stepper.order(diffrax.ODETerm(lambda t, y, args: y)) or 1
        demand = max(demand, stiffness(problem)) * (1 if order >= 3 else 4)
    return float(longest / max(1, np.ceil(longest * demand)))


def default_budget(problem: ReducedProblem, steps: int, implicit: bool) -> int:
    """Three-scale candidates, for about the same arithmetic whatever the size of the problem.

    With no equation there is no closure whose scales differ, so three scales get a tenth of that.
    """
    work = steps * (problem.r + 4) ** 3 * (5 if implicit else 1)
    return max(60, int(min(5e10 / work, 20_000)) // (10 if problem.learned else 1))


def coupled_budget(r: int, budget: int, forecast: bool) -> int:
    """Each coupled candidate also needs a Cholesky factorisation of size r^3 / 6.

    In a forecast only those that clear the margin lead the descent on, so it needs more of them.
    """
    unknowns = r * (r + 1) * (r + 2) / 6
    return min(budget, int(np.clip(2e7 / (unknowns + 200) ** 2, 12, 200)) * (2 if forecast else 1))


def ensemble_size(r: int) -> int:
    """Three changed members for each of a calibration's 2 r unknowns, and a quarter unchanged."""
    return max(8 * r, 192)


def calibrates(problem: ReducedProblem, max_step: float) -> bool:
    """For chaos, where a round of it costs no more than about twice the three-scale search."""
    steps = sum(np.ptp(run.times) for run in problem.runs) / max_step
    return is_chaotic(problem) and ensemble_size(problem.r) * steps * (problem.r + 4) ** 3 < 1.2e11


def back_test_options(
    problem: ReducedProblem, known: ReducedProblem, options: dict[str, Any]
) -> dict[str, Any]:
    """The caller's options for a forecast from early data, as far ahead in proportion.

    A score that was given may refer to later data or to these modes, so the default takes its
    place. Three scales seldom win a forecast, and are left out.
    """
    (start, stop), end = problem.runs[-1].times[[0, -1]], known.runs[-1].times[-1]
    ahead = max((options.get("horizon") or 0) - stop, 0) * (end - start) / (stop - start)
    last = max(run.times[-1] for run in problem.runs)
    horizon = None if options.get("horizon") is None else max(end + ahead, last)
    if end == stop:
        horizon = options.get("horizon")
    closure = "none" if options.get("closure") == "none" else "2s"
    return options | {"horizon": horizon, "score": None, "closure": closure}
