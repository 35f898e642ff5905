"""Runs of a study in which the solver blew up. Their last snapshots take over all the modes."""

from collections.abc import Sequence

import numpy as np

from ddvms_jax.errors import InputError
from ddvms_jax.snapshots import Snapshots

#: A run that ends this many times larger than it began, and than its fellows, leaves them 1e-4 of
#: the energy. From the second factor on, they are lost in the round-off of the POD.
_DWARFS, _ERASES = 1e2, 1e7
_FIX = "Leave it out, or cut it off before that with between()."


def describe_diverged(runs: Sequence[Snapshots]) -> tuple[str, ...]:
    """A sentence for each such run. One that leaves nothing of the others is refused."""
    if len(runs) < 2:
        return ()
    sizes = np.array([_sizes(run) for run in runs])
    faults = []
    for index, (early, late) in enumerate(sizes):
        usual = max(early, float(np.median(np.delete(sizes, index, axis=0).max(axis=1))))
        if late > _DWARFS * usual > 0:
            faults.append(
                f"{name_run(runs, index)} seems to have diverged: it ends {late / usual:.2g} times "
                f"as large as it began, and as the others. {_FIX}"
            )
            if late > _ERASES * usual:
                raise InputError(faults[-1])
    return tuple(faults)


def name_run(runs: Sequence[Snapshots], index: int) -> str:
    run = runs[index]
    values = [] if run.parameters is None else [f"{value:g}" for value in run.parameters]
    if run.parameter_names:
        values = [f"{name} = {x}" for name, x in zip(run.parameter_names, values, strict=True)]
    return f"Run {index} ({', '.join(['counting from 0', *values])})"


def _sizes(run: Snapshots) -> tuple[float, float]:
    """The largest value in a few snapshots of its first tenth, and in its last two."""
    early, late = np.unique(np.arange(3) * len(run) // 20), np.arange(len(run))[-2:]
    first, last = (np.nanmax(np.abs(run.states[rows]), initial=0) for rows in (early, late))
    return float(first), float(last)
