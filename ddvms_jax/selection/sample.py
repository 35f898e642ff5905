"""A bounded sample of a long record. A model is chosen on that, and then fitted to it all."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ddvms_jax.reduction.problem import ReducedProblem, Run
from ddvms_jax.search.clock import find_stride
from ddvms_jax.search.effort import MOST_SAMPLES, STRETCH


def sample_record(problem: ReducedProblem, like: ReducedProblem | None = None) -> ReducedProblem:
    """Stretches from the start to the end of the record, at each value of the parameters.

    They are those of the record `like` it in another basis, so that the two can be compared.
    """
    if sum(map(len, problem.runs)) <= MOST_SAMPLES:
        return problem
    stride = find_stride(like or problem)
    picked: dict[tuple[int, int], Run] = {}
    for group in problem.settings.values():
        parts = {
            (index, place): part
            for index in group
            for place, part in enumerate(_stretches(problem.wide_runs[index], stride))
        }
        usual = np.mean(list(map(len, parts.values())))
        count = max(round(MOST_SAMPLES / len(problem.settings) / usual), 2)
        keys = list(parts)
        picks = np.linspace(0, len(keys) - 1, min(count, len(keys))).round().astype(int)
        picked |= {keys[i]: parts[keys[i]] for i in picks}
    return replace(problem, wide_runs=tuple(picked[key] for key in sorted(picked)))


def _stretches(run: Run, stride: int) -> list[Run]:
    """Each is moved in time to end where the run does, so that a horizon means the same for all."""
    thinned = run.rows(slice((len(run) - 1) % stride, None, stride)) if len(run) > stride else run
    edges = np.linspace(0, len(thinned), max(round(len(thinned) / STRETCH), 1) + 1).astype(int)
    parts = [thinned.rows(slice(*pair)) for pair in pairwise(edges.tolist())]
    *earlier, last = (replace(x, times=x.times + (run.times[-1] - x.times[-1])) for x in parts)
    return [*(replace(part, pauses=True) for part in earlier), last]
