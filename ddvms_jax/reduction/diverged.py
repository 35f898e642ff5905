"""Runs of a study in which the solver blew up. Their last snapshots take over all the modes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ddvms_jax.data.rows import spans
from ddvms_jax.errors import InputError
from ddvms_jax.snapshots import Snapshots

#: A run that ends this many times larger than it began, and than its fellows, leaves them 1e-4 of
#: the energy. From the second factor on, they are lost in the round-off of the POD.
_SUSPECT_RATIO, _REFUSED_RATIO = 1e2, 1e7
#: Growth by this factor from one snapshot to the next is faster than anyone samples a real motion.
_SOARS = 1.5
#: A run that still soars at its end need only be this much larger: it leaves 0.25 % of the energy.
_SUSPECT_RATIO_IF_SOARING = 20
#: No size counts as less than this share of the offset. Beside runs in which a variable is
#: constant, any change of it would seem huge.
_OF_THE_OFFSET = 1e-3
#: So many snapshots, and the first and last two, give the size of a run.
_GLANCED = 6
_FIX = "Leave it out, or cut it off before that with between()."


def describe_diverged(runs: Sequence[Snapshots]) -> tuple[str, ...]:
    """A sentence for each such run. One that soars until nothing is left of the others is refused.

    Steady growth is taken for a true instability, however far it goes.
    """
    if len(runs) < 2:
        return ()
    glances = [_sizes(run, _glanced_rows(run)) for run in runs]
    largest, faults = np.array([sizes.max(axis=0) for sizes in glances]), []
    for index, (run, sizes) in enumerate(zip(runs, glances, strict=True)):
        others = np.median(np.delete(largest, index, axis=0), axis=0)
        usual, late = np.maximum(sizes[:2].max(axis=0), others), sizes[-2:].max(axis=0)
        ratios = late / np.where(usual > 0, usual, np.inf)
        needed = np.where(sizes[-1] / _SOARS > sizes[-2], _SUSPECT_RATIO_IF_SOARING, _SUSPECT_RATIO)
        if not (suspects := np.flatnonzero(ratios > needed)).size:
            continue
        courses = _sizes(run, np.arange(len(run)))
        climbs = {int(variable): _judge_climb(courses[:, variable]) for variable in suspects}
        if not (unsteady := [variable for variable, (steady, _) in climbs.items() if not steady]):
            continue
        worst = max(unsteady, key=lambda variable: ratios[variable])
        names = list(run.variables.quantities(run.states.shape[1]))
        faults.append(
            f"{name_run(runs, index)} seems to have diverged: "
            f"{repr(names[worst]) if len(names) > 1 else 'it'} ends {ratios[worst]:.2g} times as "
            f"large as it began, and as the others. {_FIX}"
        )
        if climbs[worst][1] and late[worst] > _REFUSED_RATIO * usual.max():
            raise InputError(faults[-1])
    return tuple(faults)


def name_run(runs: Sequence[Snapshots], index: int) -> str:
    run = runs[index]
    values = [] if run.parameters is None else [f"{value:g}" for value in run.parameters]
    if run.parameter_names:
        values = [f"{name} = {x}" for name, x in zip(run.parameter_names, values, strict=True)]
    return f"Run {index} ({', '.join(['counting from 0', *values])})"


def _glanced_rows(run: Snapshots) -> np.ndarray:
    between = np.linspace(0, len(run) - 1, _GLANCED + 2).astype(int)
    return np.unique([*between, 1, len(run) - 2])


def _sizes(run: Snapshots, rows: np.ndarray) -> Float[np.ndarray, "rows variables"]:
    """How far each variable's farthest value lies from the variable's mean at the start."""
    first = run.states[0]
    groups = list(run.variables.quantities(len(first)).values())
    offsets = [
        np.nansum(first[unknowns], axis=0)
        / np.maximum(np.sum(~np.isnan(first[unknowns]), axis=0), 1)
        for unknowns in groups
    ]
    sizes = np.empty((len(rows), len(groups)))
    for part in spans(0, len(rows), len(first)):
        block = run.states[rows[part]]
        for index, (unknowns, offset) in enumerate(zip(groups, offsets, strict=True)):
            least = _OF_THE_OFFSET * np.abs(offset).max()
            sizes[part, index] = np.nanmax(
                np.abs(block[:, unknowns] - offset), (1, 2), initial=least
            )
    return sizes


def _judge_climb(sizes: Float[np.ndarray, " times"]) -> tuple[bool, bool]:
    """Whether the growth is steady, and whether it soars. Both go by thirds of its logarithm.

    An exponential takes equally long for each third, and one that saturates takes ever longer. A
    solver's error starts from round-off, so it shows late, and then all at once.
    """
    # A run from rest rises from its first value that is not zero.
    start = max(sizes[:2].max(), sizes[np.argmax(sizes > 0)])
    rise = np.log(np.maximum.accumulate(np.maximum(sizes, start))) - np.log(start)
    first, second = np.searchsorted(rise, [rise[-1] / 3, 2 * rise[-1] / 3])
    soars = rise[-1] / 3 > np.log(_SOARS) * (second - first)
    # Coarse snapshots make any exponential soar. But then it does so for much of the run.
    is_brief = second - first < len(sizes) / 8
    return bool(first <= 2 * (second - first) and not (soars and is_brief)), bool(soars)
