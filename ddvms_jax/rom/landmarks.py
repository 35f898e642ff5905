"""Some states that the system is known to have taken, from which a lost filter can start again."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.reduction.problem import Run

#: On a cycle, neighbours are then a degree or two apart.
_COUNT = 256


def pick_landmarks(
    dynamics: Simulator, runs: Sequence[Run]
) -> Float[np.ndarray, "landmarks length columns"]:
    """As windows. They are drawn at random, since even ones could all fall on one phase."""
    histories = [run.history for run in runs]
    edges = np.cumsum([0, *(len(x.times) for x in histories)])
    windows = []
    for index in np.random.default_rng(0).choice(edges[-1], min(edges[-1], _COUNT), replace=False):
        owner = int(np.searchsorted(edges, index, "right")) - 1
        history, row = histories[owner], index - edges[owner]
        # Dynamics that do not look back start from the sample as it is, with no smoothing.
        rows = slice(row, row + 1)
        if dynamics.duration:
            first = np.searchsorted(history.times, history.times[0] + dynamics.lookback)
            rows = slice(max(row, first) + 1)
        windows.append(dynamics.window(history.rows(rows)))
    return np.array(windows)
