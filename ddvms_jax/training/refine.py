"""Improve a fitted ROM on its own trajectories."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import equinox as eqx
import numpy as np
import optax

from ddvms_jax.data import checks
from ddvms_jax.data.parameters import match_names
from ddvms_jax.dynamics.model import Model
from ddvms_jax.errors import InputError
from ddvms_jax.precision import in_float64
from ddvms_jax.progress import quiet
from ddvms_jax.reduction.fold import Fold
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.reduction.reduce import observed_problem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.record import format_error
from ddvms_jax.search.boundedness import stays_bounded
from ddvms_jax.search.correlation import correlation, is_mixing
from ddvms_jax.search.folds import is_forecast
from ddvms_jax.search.scores import TimeAverage, averages_of
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.solve.rule import rule, typical
from ddvms_jax.training import optimise, parametrise, shooting
from ddvms_jax.training.calibration import calibrated, short_forecast_error
from ddvms_jax.training.changes import unchanged, with_model
from ddvms_jax.training.memory import with_trained_memory
from ddvms_jax.training.retest import Refiner, errors_before_and_after
from ddvms_jax.trust.revised import with_revised_trust

Method = Literal["closure", "ridge", "neural", "neural-bounded", "statistics"]

_METHODS = {
    "closure": "the closure's weights",
    "ridge": "ridge weights",
    "neural": "a neural closure",
    "neural-bounded": "an energy-bounded neural closure",
}


@in_float64
def refine(
    rom: FittedModel,
    data: Snapshots | Sequence[Snapshots] | ReducedProblem,
    *,
    method: Method = "closure",
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 200,
    patience: int = 40,
    validation: Literal["tail", "interleaved"] | None = None,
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
    A model whose horizon lies beyond the data is returned unchanged, with a note, unless the same
    training makes two back-tests better. The expected error and the verdict follow those tests.

    Of a model with memory, the map's weights are trained, on forecasts from many starts.

    Args:
        data: the training snapshots, or their reduced problem.
        method: what is trained. "closure" is every weight of the closure. "ridge" is its ridge
            weights. "neural" adds an MLP, and "neural-bounded" one that never adds energy.
            "statistics" needs no gradients, and takes only `average`: it calibrates long-time
            means and variances to all the data, for chaos.
        optimizer: any optax optimiser. Default: L-BFGS.
        steps: the most steps of the optimiser.
        patience: stop after this many steps with no gain on the held-back data.
        validation: hold back the "tail" of each run, or "interleaved" snapshots. Default: the tail
            if the model's horizon lies beyond the data.
        held_back: the fraction of the snapshots to hold back.
        segment: for multiple shooting, the duration of a segment. Default: whole runs, or for
            chaotic data twice the time that it takes to forget its state.
        scales: for "ridge", the number of groups of modes with a weight each. Default: r.
        width: for a neural closure, the size of a hidden layer.
        depth: for a neural closure, the number of hidden layers.
        average: for "statistics", the observable whose mean matters. Default: the coefficients.
        progress: False shows no progress bar.
    """
    checks.one_of(method, "method", get_args(Method))
    if average is not None and not (isinstance(average, TimeAverage) and method == "statistics"):
        raise InputError('Give average as TimeAverage(...), with method="statistics".')
    checks.one_of(validation, "validation", (None, "tail", "interleaved"))
    counts = {"steps": steps, "patience": patience, "width": width, "depth": depth}
    for name, count in (counts | ({} if scales is None else {"scales": scales})).items():
        checks.whole_number(count, name)
    checks.fraction(held_back, "held_back")
    problem = _as_problem(rom, data)
    sources = [] if problem.wide_basis is None else [problem.wide_basis.sources]
    rom = rom.add_sources(sources)
    if rom.memory is not None and method != "closure":
        return unchanged(rom, f'A model with memory is trained by method="closure", not "{method}"')
    if method == "statistics":
        with quiet(not progress):
            return _calibrated(rom, problem, average or TimeAverage())
    forecast = rom.selection.horizon is not None and is_forecast(problem, rom.selection.horizon)
    loop = (optimizer or optimise.DEFAULT_OPTIMIZER, steps, patience)
    validation = validation or ("tail" if forecast else "interleaved")
    if rom.memory is not None:
        with quiet(not progress):
            return with_trained_memory(rom, problem, loop, validation, held_back)
    rom = _noting_short_runs(rom, problem, held_back)
    train = partial(
        _trained,
        method=method,
        loop=loop,
        validation=validation,
        held_back=held_back,
        duration=_duration(problem)
        if segment is None
        else checks.positive_number(segment, "segment"),
        groups=min(scales or rom.r, rom.r),
        network={"width": width, "depth": depth, "bounded": method == "neural-bounded"},
    )
    with quiet(not progress):
        refined = train(rom, problem)
        if refined.model is rom.model or not (forecast or rom.trust):
            return refined
        return _back_tested(rom, refined, problem, train, must_gain=forecast)


def _calibrated(rom: FittedModel, problem: ReducedProblem, average: TimeAverage) -> FittedModel:
    changed = calibrated(rom, problem, averages_of(average, problem))
    if changed.model is rom.model:
        return changed
    before, after = (short_forecast_error(own, problem) for own in (rom, changed))
    return with_revised_trust(changed, problem, after / before)


def _back_tested(
    rom: FittedModel, refined: FittedModel, problem: ReducedProblem, train: Refiner, must_gain: bool
) -> FittedModel:
    errors = errors_before_and_after(rom, problem, train)
    if not errors.size:
        note = "There are too few snapshots to back-test that, so a forecast may be worse."
        return replace(refined, selection=refined.selection.noting(note))
    before, after = (" and ".join(map(format_error, row)) for row in errors)
    evidence = f"took the errors of back-tests from {before} to {after}"
    if must_gain and rule(errors, (0, 1), problem.spread).chosen == 0:
        return unchanged(rom, f"Training {evidence}. That is no clear gain")
    *earlier, last = refined.selection.notes
    notes = (*earlier, f"{last} The same training {evidence}.")
    refined = replace(refined, selection=replace(refined.selection, notes=notes))
    return with_revised_trust(refined, problem, float(typical(errors[1] / errors[0])))


def _trained(
    rom: FittedModel,
    problem: ReducedProblem,
    *,
    method: str,
    loop: tuple[optax.GradientTransformation, int, int],
    validation: str,
    held_back: float,
    duration: float,
    groups: int,
    network: dict[str, Any],
) -> FittedModel:
    segments = _split(rom, problem, validation, held_back, duration)
    fitted, before = _errors(rom, rom.model, segments)
    build: parametrise.Parametrisation
    if method == "closure":
        span = float(segments[0].dt.sum(axis=1).max())
        build = parametrise.Whitened(rom, problem, min(fitted, rom.training.largest_norm) / span)
    elif method == "ridge":
        build = parametrise.RidgeWeights(rom, problem, groups)
    else:
        build = parametrise.Network(rom, problem, **network)
    objective = final = optimise.Shooting(rom.scheme.stepper, build, *segments)
    if (method, validation) == ("ridge", "tail"):
        # A fit that has seen the tail always asks for less ridge. So the weights are tuned on
        # a fit without it, and only then applied to all the data.
        early = Fold(1 - held_back).seen(problem)
        blind = parametrise.RidgeWeights(rom, early, groups)
        whole = shooting.cut(problem.runs, duration, rom.model, rom.max_step)
        objective = optimise.Shooting(rom.scheme.stepper, blind, whole, segments[1])
    records = optimise.train(objective, *loop)
    what, held = f"Training {_METHODS[method]}", f"the held-back {held_back:.0%} ({validation})"
    for step, parameters in records:
        model = eqx.filter_jit(final.model)(parameters)
        refitted, error = _errors(rom, model, segments)
        if (
            error < before
            and refitted <= fitted
            and stays_bounded(replace(rom, dynamics=replace(rom.dynamics, model=model)), problem)
        ):
            note = f"{what} for {step} steps took the error from {format_error(before)}"
            selection = replace(
                rom.selection,
                score=f"RMS error on {held}",
                error=error,
                galerkin_error=rom.selection.galerkin_error and _galerkin_error(rom, segments[1]),
                acceptable=True,
            )
            note = f"{note} to {format_error(error)} on {held}."
            return with_model(replace(rom, selection=selection), model, problem, note)
    return unchanged(rom, f"{what} gave no bounded model that is better on {held}")


def _as_problem(rom: FittedModel, data: Any) -> ReducedProblem:
    if not isinstance(rom, FittedModel):
        raise InputError("refine takes a fitted ROM first, then its training data.")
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


def _duration(problem: ReducedProblem) -> float:
    return 2 * correlation(problem).time if is_mixing(problem) else np.inf


def _can_split(run: Run, fraction: float) -> bool:
    """Whether each part gets at least one step."""
    return len(run) >= max(3, 1 + 1 / min(fraction, 1 - fraction))


def _noting_short_runs(rom: FittedModel, problem: ReducedProblem, fraction: float) -> FittedModel:
    # A run with pauses comes as several bursts.
    numbers = np.cumsum([0, *(not run.pauses for run in problem.runs[:-1])])
    short = {
        int(x)
        for x, run in zip(numbers, problem.runs, strict=True)
        if not _can_split(run, fraction)
    }
    if not short:
        return rom
    note = (
        f"Training left out what is too short to hold back {fraction:.0%} of, in run(s) "
        f"{', '.join(map(str, sorted(short)))} (counting from 0)."
    )
    return replace(rom, selection=rom.selection.noting(note))


def _split(
    rom: FittedModel, problem: ReducedProblem, validation: str, fraction: float, duration: float
) -> tuple[shooting.Segments, shooting.Segments]:
    if not (runs := [run for run in problem.runs if _can_split(run, fraction)]):
        raise InputError(f"Too few snapshots to hold back {fraction:.0%} of them. Give more.")
    grid = (duration, rom.model, rom.max_step)
    if validation == "interleaved":
        return shooting.interleave(shooting.cut(runs, *grid), fraction)
    heads = [run.head(1 - fraction) for run in runs]
    tails = [run.tail(1 - fraction) for run in runs]
    return shooting.cut(heads, *grid), shooting.cut(tails, *grid)


def _errors(rom: FittedModel, model: Model, parts: Sequence[shooting.Segments]) -> list[float]:
    return [optimise.validation_error(rom.scheme.stepper, model, segments) for segments in parts]


def _galerkin_error(rom: FittedModel, segments: shooting.Segments) -> float:
    return optimise.validation_error(rom.scheme.stepper, rom.model.unclosed(), segments)
