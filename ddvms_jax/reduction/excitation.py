"""Whether the inputs and the parameters vary enough for their effects to be told apart."""

import numpy as np

from ddvms_jax.reduction.problem import ReducedProblem

#: A direction that is this much weaker than the strongest is taken to be absent.
_ABSENT = 1e-3
#: A quick state follows any input closely. Only feedback makes it do so to this fraction.
_FEEDBACK = 1e-6
#: Inputs that differ by less than this fraction are confounded at any real level of error.
_ALIKE = 1e-2
_DELAYS = 8


def excitation_faults(problem: ReducedProblem) -> tuple[str, ...]:
    """For a problem with no equation, which has to learn those effects."""
    faults = [_input_fault(problem, index) for index in range(problem.needs.inputs)]
    notes = [
        f"The inputs do not excite the system enough: input {index} {fault}, so its effect cannot "
        "be told apart. Add a run in which it varies freely."
        for index, fault in enumerate(faults)
        if fault
    ]
    points = np.array(list(problem.settings))
    varied = (points - points.mean(axis=0))[:, np.ptp(points, axis=0) > 0]
    if len(points) > 1 and _rank(varied) < varied.shape[1]:
        notes.append(
            "The runs do not vary each parameter by itself, so the parameters' effects cannot be "
            "told apart. Add runs that do."
        )
    return tuple(notes)


def _input_fault(problem: ReducedProblem, index: int) -> str:
    inputs = np.asarray(problem.drive.inputs)
    signal, others = inputs[:, index], np.delete(inputs, index, axis=1)
    if signal.std() <= 1e-9 * np.abs(signal).max():
        return "is constant"
    if _left_over(signal, others) < _ALIKE:
        return "follows the other inputs"
    delayed = []
    for run in problem.runs:
        series, lag = np.asarray(run.inputs)[:, index], max(len(run) // (4 * _DELAYS) - 1, 1)
        if len(run) > 2 * _DELAYS * lag:
            delayed.append(
                np.lib.stride_tricks.sliding_window_view(series, _DELAYS * lag)[:, ::lag]
            )
    # The copies of one tone, however delayed, span two directions and a constant.
    if delayed and _rank((table := np.vstack(delayed)) - table.mean(axis=0)) == 2:
        return "holds a single frequency"
    return "follows the state" if _left_over(signal, problem.coefficients) < _FEEDBACK else ""


def _left_over(values: np.ndarray, known: np.ndarray) -> float:
    values, known = values - values.mean(), known - known.mean(axis=0)
    return float(np.std(values - known @ np.linalg.lstsq(known, values)[0]) / values.std())


def _rank(table: np.ndarray) -> int:
    values = np.linalg.svd(
        table / np.maximum(np.linalg.norm(table, axis=0), 1e-300), compute_uv=False
    )
    return int(np.sum(values > _ABSENT * values[0]))
