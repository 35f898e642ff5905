"""A recipe from outside the package, whose dynamics are checked and wrapped for the search."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ddvms_jax.dynamics.driven import ParameterFactors
from ddvms_jax.dynamics.interface import Dynamics, History
from ddvms_jax.dynamics.memory.dynamics import Memory
from ddvms_jax.dynamics.memory.prior import WindowPrior
from ddvms_jax.dynamics.memory.sampling import Clock, Sampling
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.errors import InputError, first_line
from ddvms_jax.placement import as_the_caller
from ddvms_jax.recipes.memory.observed import fit_prior, make_sampling, sample_runs
from ddvms_jax.reduction.pace import spacing
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.clock import plain_clock
from ddvms_jax.search.constants import BRIDGED
from ddvms_jax.search.effort import LONGEST_MEMORY, MOST_FEATURES
from ddvms_jax.search.recipe import Proposal, RankedRecipe, Recipe, Runs, fit_candidate
from ddvms_jax.search.search import CHEAP, Menu, Round, Search


@final
@dataclass(frozen=True, eq=False)
class Outside(Menu, RankedRecipe):
    """It is tried at each r, in the first round. Fewer numbers in its arrays are simpler."""

    recipe: Recipe

    def propose(self, search: Search, round_: int) -> Round:
        return Round([Proposal(self, x) for x in search.problems] if round_ == CHEAP else [])

    def list_first(self, problem: ReducedProblem) -> list[Recipe]:
        return [self]

    def fit(self, runs: Runs) -> list[Simulator]:
        with as_the_caller():
            found: Any = self.recipe.fit(runs)
        if isinstance(found, Dynamics):
            found = _unstack(found, runs.problem)
        if not (
            isinstance(found, Sequence) and found and all(isinstance(x, Dynamics) for x in found)
        ):
            raise InputError(
                f"{self}.fit returned {found!r:.60}. Return a list of at least one dv.Dynamics."
            )
        return [x if isinstance(x, Simulator) else wrap(x, runs.problem) for x in found]

    def size(self, index: int, problem: ReducedProblem) -> tuple[int, ...]:
        dynamics = fit_candidate(self, index, problem)
        leaves = jax.tree.leaves(dynamics.map if isinstance(dynamics, Memory) else dynamics)
        return 1, sum(leaf.size for leaf in leaves if eqx.is_inexact_array(leaf)), 1

    def describe(self, index: int) -> str:
        return f"{self}, candidate {index}"

    def __str__(self) -> str:
        return str(self.recipe)


def wrap(dynamics: Dynamics, problem: ReducedProblem) -> Memory:
    """It is shown as many samples as it reads, in the data's own units."""
    name, tick = type(dynamics).__name__, dynamics.tick
    if tick is not None and not (np.ndim(tick) == 0 and 0 < tick < np.inf):
        raise InputError(f"{name}.tick is {tick!r:.40}. Give the length of a step, or None.")
    tick = spacing(problem) if tick is None else float(tick)
    clock = Clock(tick, max(BRIDGED * tick, plain_clock(problem).gap), 0, None)
    if fault := _find_fault(dynamics, _make_history(problem, tick), tick):
        raise InputError(f"{name} cannot be used: {fault}")
    if dynamics.tick is None and _moves_in_no_time(dynamics, _make_history(problem, tick)):
        raise InputError(
            f"{name}.tick is None, but a step with dt = 0 changes its coefficients. Use dt in "
            "step, or give the length of a step as tick."
        )
    length = _count_samples_read(dynamics, problem, clock)
    if sample_runs(problem, clock).count(length) < 2:
        raise InputError(
            f"{name} starts from {length} samples, and the runs are too short for that."
        )
    (mean, root), standard = (
        jax.tree.leaves(fit_prior(problem, clock, length)),
        make_sampling(problem, clock),
    )
    scale, count = standard.scale, problem.needs.parameters
    as_given = ParameterFactors((0.0,) * count, (1.0,) * count) if count else None
    sampling = Sampling(
        0 * scale, np.ones(len(scale)), problem.r, *clock._replace(factors=as_given)
    )
    prior = WindowPrior(mean * scale + standard.centre, root * np.tile(scale, length)[:, None])
    # Candidates with the very same prior share their windows.
    prior = problem.once(("plain prior", clock, length), lambda: prior)
    return Memory(dynamics, sampling, prior, problem.galerkin.known)


def _make_history(problem: ReducedProblem, tick: float) -> History:
    """The longest that is ever shown. It is random, so that no two samples agree by chance."""
    random, run = np.random.default_rng(0), problem.longest

    def scatter(rows: Any) -> Any:
        noise = random.standard_normal((LONGEST_MEMORY, rows.shape[1]))
        return rows.mean(axis=0) + (rows.std(axis=0) + 1e-6 * np.abs(rows).max()) * noise

    inputs = None if run.inputs is None else scatter(run.inputs)
    times = tick * np.arange(1.0 - LONGEST_MEMORY, 1)
    return History(times, scatter(run.coefficients), inputs, run.parameters)


def _find_fault(dynamics: Dynamics, history: History, tick: float) -> str:
    """What is wrong with its methods when JAX traces them, if anything is."""
    inputs, method = None if history.inputs is None else history.inputs[-1], "start"
    try:
        state = jax.eval_shape(lambda x: dynamics.start(x), history)
        method, arguments = "step", (state, np.array(tick), inputs, history.parameters)
        later = jax.eval_shape(lambda *x: dynamics.step(*x), *arguments)
        method = "observe"
        seen = jax.eval_shape(lambda x: dynamics.observe(x), later)
    except jax.errors.JAXTypeError:
        return f"JAX cannot trace its {method}. Write that with jax.numpy, and no `if` on values."
    except (TypeError, ValueError, IndexError) as error:
        return (
            f"its {method} failed, on a history of {LONGEST_MEMORY} samples: {first_line(error)}."
        )
    before, after = (jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", x) for x in (state, later))
    if before != after:
        return f"step must keep the state's form, but it turns {before} into {after}."
    if getattr(seen, "shape", None) != history.coefficients.shape[1:]:
        return f"observe must give the {history.coefficients.shape[1]} coefficients, not {seen}."
    return ""


def _moves_in_no_time(dynamics: Dynamics, history: History) -> bool:
    history = jax.device_put(history)
    state, inputs = dynamics.start(history), None if history.inputs is None else history.inputs[-1]
    later = dynamics.step(state, jnp.zeros(()), inputs, history.parameters)
    change = np.abs(dynamics.observe(later) - dynamics.observe(state)).max()
    return bool(change > 1e-6 * np.abs(history.coefficients).max())


def _count_samples_read(dynamics: Dynamics, problem: ReducedProblem, clock: Clock) -> int:
    """The fewest that give the same start as the longest history does.

    Dynamics that read all of any history get as much as the runs and the prior's size allow.
    """
    history = _make_history(problem, clock.spacing)
    whole = jax.tree.leaves(dynamics.start(history))

    def suffices(count: int, exactly: bool = True) -> bool:
        try:
            part = jax.tree.leaves(dynamics.start(history.last(count)))
        except (TypeError, ValueError, IndexError):
            return False
        if list(map(np.shape, part)) != list(map(np.shape, whole)):
            return False
        pairs = zip(part, whole, strict=True)
        return not exactly or all(np.allclose(*x, 1e-10, 0, equal_nan=True) for x in pairs)

    count = 1 + bisect_left(range(1, LONGEST_MEMORY), True, key=suffices)
    records = sample_runs(problem, clock)
    most = max(min(records.longest // 2, MOST_FEATURES // records.columns), 1)
    return most if count > most and suffices(most, exactly=False) else count


def _unstack(dynamics: Dynamics, problem: ReducedProblem) -> list[Dynamics]:
    """The candidates along the first axis of its arrays, unless it is one candidate as it is."""
    arrays, rest = eqx.partition(dynamics, eqx.is_array)
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(arrays)}
    tick = spacing(problem)
    if (
        len(counts) != 1
        or () in counts
        or not _find_fault(dynamics, _make_history(problem, tick), tick)
    ):
        return [dynamics]
    ((count,),) = counts
    return [eqx.combine(jax.tree.map(lambda x, i=i: x[i], arrays), rest) for i in range(count)]
