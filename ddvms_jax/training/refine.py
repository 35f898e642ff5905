"""Improve a fitted ROM on its own forecasts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import optax

from ddvms_jax.data import checks
from ddvms_jax.data.parameters import match_names
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.user_closure import check_module
from ddvms_jax.errors import InputError
from ddvms_jax.placement import entry_point
from ddvms_jax.progress import quiet
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.reduction.reduce import observed_problem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.search.correlation import correlation, is_mixing
from ddvms_jax.search.folds import is_forecast
from ddvms_jax.search.scores import TimeAverage, averages_of
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.training.calibration import calibrate
from ddvms_jax.training.changes import add_note, leave_unchanged
from ddvms_jax.training.objective import Loss, check_loss
from ddvms_jax.training.optimise import DEFAULT_OPTIMIZER
from ddvms_jax.training.retest import retest
from ddvms_jax.training.targets import Validation, can_split
from ddvms_jax.training.train import Settings, train
from ddvms_jax.trust.revised import with_revised_trust

Method = Literal["closure", "ridge", "neural", "neural-bounded", "statistics"]


@entry_point
def refine(
    rom: FittedModel,
    data: Snapshots | Sequence[Snapshots] | ReducedProblem,
    *,
    method: Method = "closure",
    closure: Any = None,
    loss: Loss | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 200,
    patience: int = 40,
    validation: Validation | None = None,
    held_back: float = 0.2,
    segment: float | None = None,
    scales: int | None = None,
    width: int = 32,
    depth: int = 2,
    average: TimeAverage | None = None,
    progress: bool = True,
) -> FittedModel:
    """Fit trajectories, not rates. The result is never worse than `rom` on the held-back data.

    The closure's constraints hold exactly, and the boundedness check that `rom` had is repeated.
    An equation whose horizon lies beyond the data is returned unchanged, with a note, unless the
    same training makes two back-tests better. The expected error and the verdict follow the tests.

    Of a model with memory, or from your own recipe, the weights of the dynamics are trained.

    Args:
        data: the training snapshots, or their reduced problem.
        method: what is trained. "closure" is every weight of the closure. "ridge" is its ridge
            weights. "neural" adds an MLP, and "neural-bounded" one that never adds energy.
            "statistics" needs no gradients, and takes only `average`: it calibrates long-time
            means and variances to all the data, for chaos.
        closure: a module from r coefficients to r rates, such as `eqx.nn.MLP`. It is added to the
            rate, and its arrays are all that is trained. The result's `model.network` is the added
            term, `rate_scale * module(a / state_scale)`. Both scales are 1, unless scales taken
            from the data halve the held-back loss.
        loss: a function `loss(path, truth)` of the coefficients of one window, each (times, r),
            that gives one number. Default: the mean square error.
        optimizer: any optax optimiser. Default: L-BFGS.
        steps: the most steps of the optimiser.
        patience: stop after this many steps with no gain on the held-back data.
        validation: hold back the "tail" of each run, or "interleaved" snapshots. Default: the tail
            if the model's horizon lies beyond the data.
        held_back: the fraction of the snapshots to hold back.
        segment: the longest duration of a window. Default: whole runs, or for chaotic data twice
            the time that it takes to forget its state.
        scales: for "ridge", the number of groups of modes with a weight each. Default: r.
        width: for a neural closure, the size of a hidden layer.
        depth: for a neural closure, the number of hidden layers.
        average: for "statistics", the observable whose mean matters. Default: the coefficients.
        progress: False shows no progress bar.
    """
    if not isinstance(rom, FittedModel):
        raise InputError("refine takes a fitted ROM first, then its training data.")
    rom.coordinates.require_fixed("refine")
    _check_method(rom, method, closure, loss, average)
    checks.one_of(validation, "validation", (None, *get_args(Validation)))
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise InputError(f"optimizer is {optimizer!r:.40}. Give one such as optax.adam(0.01).")
    counts = {"steps": steps, "patience": patience, "width": width, "depth": depth}
    counts["scales"] = rom.r if scales is None else scales
    counts = {name: checks.whole_number(count, name) for name, count in counts.items()}
    problem = _as_problem(rom, data)
    rom = rom.add_sources([] if problem.wide_basis is None else [problem.wide_basis.sources])
    is_equation = isinstance(rom.dynamics, Equation)
    if not is_equation and method != "closure":
        reason = f'A model with memory is trained by method="closure", not "{method}"'
        return leave_unchanged(rom, reason)
    if loss is not None:
        check_loss(loss, problem.longest.coefficients)
    if segment is None:
        segment = 2 * correlation(problem).time if is_mixing(problem) else np.inf
    else:
        checks.positive_number(segment, "segment")
    forecast = rom.selection.horizon is not None and is_forecast(problem, rom.selection.horizon)
    settings = Settings(
        method="map" if not is_equation else method if closure is None else "module",
        module=closure,
        loss=loss,
        optimizer=optimizer or DEFAULT_OPTIMIZER,
        validation=validation or ("tail" if forecast else "interleaved"),
        held_back=checks.fraction(held_back, "held_back"),
        segment=segment,
        **counts,
    )
    with quiet(not progress):
        if method == "statistics":
            refined, ratio = calibrate(rom, problem, averages_of(average or TimeAverage(), problem))
        else:
            rom = _note_short_runs(rom, problem, held_back)
            refined, ratio = train(rom, problem, settings)
        if refined.dynamics is rom.dynamics:
            return refined
        if is_equation and method != "statistics" and (forecast or rom.trust):
            return retest(rom, refined, problem, settings, must_gain=forecast)
        return with_revised_trust(refined, problem, ratio)


def _check_method(rom: FittedModel, method: str, closure: Any, loss: Any, average: Any) -> None:
    checks.one_of(method, "method", get_args(Method))
    if average is not None and not (isinstance(average, TimeAverage) and method == "statistics"):
        raise InputError('Give average as TimeAverage(...), with method="statistics".')
    if loss is not None and method == "statistics":
        raise InputError('method="statistics" takes no loss. Leave one of them out.')
    if closure is None:
        return
    if method != "closure":
        raise InputError(f'With closure=, that is what is trained. Leave out method="{method}".')
    if not isinstance(rom.dynamics, Equation):
        raise InputError(
            "closure= is added to the terms of an equation, and a model with memory or from your "
            'own recipe has none. Fit it with model="quadratic" and the default recipes.'
        )
    check_module(closure, rom.r)


def _as_problem(rom: FittedModel, data: Any) -> ReducedProblem:
    if not isinstance(data, ReducedProblem):
        return observed_problem(data, rom)
    if data.r != rom.r:
        raise InputError(f"The problem has r = {data.r}, and the model {rom.r}. Truncate it.")
    given, names = data.parameter_names, rom.training.parameter_names
    if not (given and names and rom.needs.parameters) or given == names:
        return data
    order = [given.index(key) for key in match_names(given, names, "The problem")]
    runs = (replace(x, parameters=np.asarray(x.parameters)[order]) for x in data.wide_runs)
    return replace(data, wide_runs=tuple(runs), parameter_names=names)


def _note_short_runs(rom: FittedModel, problem: ReducedProblem, fraction: float) -> FittedModel:
    # A run with pauses comes as several bursts.
    numbers = np.cumsum([0, *(not run.pauses for run in problem.runs[:-1])])
    short = np.unique(numbers[[not can_split(run, fraction) for run in problem.runs]])
    if not short.size:
        return rom
    what = f"what is too short to hold back {fraction:.0%} of"
    return add_note(
        rom, f"Training left out {what}, in run(s) {', '.join(map(str, short))} (counting from 0)."
    )
