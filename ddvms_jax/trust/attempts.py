"""A back-test's forecasts as full states and outputs, beside what really happened."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from ddvms_jax.reduction.norms import Wide
from ddvms_jax.reduction.probes import Probes, Quantity
from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.search.backtest import BackTest, Path
from ddvms_jax.selection.decision import Decision


@dataclass(frozen=True, eq=False)
class Attempt:
    """One forecast of `truth`, which follows `before`. All is in the modes of the full problem.

    `best` is what the same model would have shown, had its coefficients been right.
    """

    run: int
    before: Run
    truth: Run
    forecast: Wide
    best: Wide
    spread: Float[np.ndarray, " times"] | None = None

    @property
    def leads(self) -> np.ndarray:
        return self.truth.times - self.before.times[-1]


def state_attempts(decision: Decision, test: BackTest) -> list[Attempt]:
    problem, view = test.problem, test.view
    attempts = []
    for path in test.paths:
        forecast, best = (_states(decision, test, x) for x in (path, _right(path, view)))
        data = path.before(problem), path.truth(problem)
        attempts.append(Attempt(path.run, *data, forecast, best, path.spread))
    return attempts


def first_members(decision: Decision, test: BackTest) -> list[Wide]:
    """Those around the first attempt, if it had any."""
    members = [] if test.members is None else list(test.members.swapaxes(0, 1))
    paths = (test.paths[0]._replace(coefficients=member) for member in members)
    return [_states(decision, test, path) for path in paths]


def output_attempts(decision: Decision, test: BackTest) -> list[Attempt]:
    """In the modes of `outputs_as_state`."""
    readouts, attempts = [recipe.fit(test.seen) for recipe in decision.outputs], []
    for path in test.paths:
        before, truth = path.before(test.problem), path.truth(test.problem)
        values = (
            np.hstack([readout(test.place(x), truth.drive) for readout in readouts])
            for x in (path, _right(path, test.view))
        )
        attempts.append(Attempt(path.run, _as_outputs(before), _as_outputs(truth), *values))
    return attempts


def outputs_as_state(problem: ReducedProblem) -> ReducedProblem:
    """So that the same measures serve. Each has one probe: its unknown that varies most."""
    width, quantities, unknowns = problem.outputs[-1].columns.stop, [], []
    modes = np.zeros((len(problem.outputs), width))
    table = np.vstack([np.asarray(run.outputs) for run in problem.wide_runs])
    for index, output in enumerate(problem.outputs):
        shapes, root = np.asarray(output.basis.modes), np.eye(width, width + 1)[output.columns]
        unknowns.append(int(np.argmax(shapes**2 @ table[:, output.columns].var(axis=0))))
        modes[index, output.columns] = shapes[unknowns[-1]]
        quantities.append(Quantity(output.name, root, slice(index, index + 1), 1.0))
    probes = Probes(np.array(unknowns), np.zeros(len(modes)), modes, tuple(quantities))
    runs = tuple(map(_as_outputs, problem.wide_runs))
    view = ReducedProblem(runs, problem.wide_model, width, probes=probes)
    return view if problem.noise.any() else replace(view, known_noise=np.zeros(width))


def _states(decision: Decision, test: BackTest, path: Path) -> Wide:
    return test.fold.from_view(test.problem, decision.decoder.states(test, path))


def _right(path: Path, view: ReducedProblem) -> Path:
    return path._replace(coefficients=path.truth(view).coefficients[:, : view.r])


def _as_outputs(run: Run) -> Run:
    assert run.outputs is not None
    return Run(run.times, run.outputs, run.outputs, beyond=run.outputs_beyond)
