"""A steady study, from a source for each run."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.errors import AmbiguousError, InputError
from ddvms_jax.formats import load
from ddvms_jax.formats.align.resolve import Choices, named_clocks
from ddvms_jax.formats.contents import Contents
from ddvms_jax.formats.study.evidence import counts_iterations, judge
from ddvms_jax.formats.study.places import find_fields, long_axes
from ddvms_jax.formats.study.solution import read_last, read_whole
from ddvms_jax.formats.study.stack import stack_runs
from ddvms_jax.formats.vtk import files as vtk
from ddvms_jax.progress import counted
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.steady import Steady


class NotSteadyError(AmbiguousError):
    """The first run is not plainly one solution. It may be one if it is `unclear`."""

    def __init__(self, unclear: bool = False) -> None:
        self.unclear = unclear


class MixedRunsError(AmbiguousError):
    """The first run is one solution, and a later one is a series."""


def load_steady(
    sources: Sequence[Any],
    parameters: Sequence[Any],
    outputs: Mapping[str, np.ndarray],
    given: Mapping[str, Any],
    is_settled: bool,
) -> Steady:
    """With the `parameters` and `outputs` that a table has for each source.

    Unless it `is_settled` that they are steady, the files have to show it.
    """
    choices, options = load.settle(**given)
    has_window = (choices.start, choices.stop) != (-math.inf, math.inf)
    if not is_settled and (has_window or choices.inputs or _speaks_of_time(choices)):
        raise NotSteadyError
    if choices.inputs:
        raise InputError("Steady runs have no inputs. Make them parameters, or leave inputs out.")
    options = replace(options, last_only=not has_window)

    @cache
    def open_early(index: int) -> Contents:
        return load.open_source(sources[index % len(sources)], options)[0]

    def read_each() -> Iterator[tuple[str, Snapshots]]:
        for index, source in counted("Reading runs", list(enumerate(sources))):
            chosen = replace(choices, parameters=parameters[index] or None)
            other = partial(open_early, 0 if index else 1)
            try:
                contents, name = load.open_source(source, options)
                verdict = judge(contents, chosen, name, other)
            except InputError:
                if index or is_settled or Path(source).suffix.lower() in vtk.SUFFIXES:
                    raise
                # The reader of series knows more ways to open a file, or will say what is wrong.
                raise NotSteadyError from None
            if not (is_settled or index or verdict == "solution"):
                raise NotSteadyError(verdict == "unclear" or not _states_times(contents))
            if not is_settled and verdict == "series":
                raise MixedRunsError(
                    f"{name} holds several snapshots, but {sources[0]} holds one solution. To take "
                    "the last of each, give steady=True (--steady)."
                )
            is_told = _speaks_of_time(choices) and _has_room_for_time(contents, chosen, name)
            if (verdict == "series" and "results" not in contents.extras) or is_told:
                yield name, read_last(contents, chosen, name, options)
            else:
                yield name, read_whole(contents, chosen, name, options, other)

    return stack_runs(read_each(), len(sources), outputs)


def _states_times(contents: Contents) -> bool:
    """A series that does not may be a solver's iterations."""
    if contents.table:
        return not counts_iterations(contents)
    return bool(named_clocks(contents)) or any(x.times is not None for x in contents.about.values())


def _speaks_of_time(choices: Choices) -> bool:
    return any(x is not None for x in (choices.times, choices.dt, choices.time_axis, choices.run))


def _has_room_for_time(contents: Contents, choices: Choices, name: str) -> bool:
    """A vector among files of iterations is a solution, and not the history of one number."""
    names = contents.arrays if contents.table else find_fields(contents, choices, name)
    return any(
        len(long_axes(contents.arrays[x].shape)) > 1 and contents.of(x).axis is None for x in names
    )
