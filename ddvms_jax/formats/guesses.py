"""Report each guess of the readers once, and settle dates by trying both orders."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ddvms_jax.errors import AmbiguousDatesError, InputError, ReadWarning, say
from ddvms_jax.formats.contents import ReadOptions
from ddvms_jax.snapshots import Snapshots

_DAY = 86400


def with_plain_dates(
    read: Callable[[ReadOptions], list[Snapshots]], options: ReadOptions
) -> list[Snapshots]:
    """Dates that could have the day or the month first are plain if only one way is even."""
    try:
        return read(options)
    except AmbiguousDatesError:
        found = []
        for dayfirst in (True, False):
            guesses: list[str] = []
            with suppress(InputError), collect_guesses(guesses):
                found.append((dayfirst, read(replace(options, dayfirst=dayfirst)), guesses))
        jumps = [max(np.diff(run.times).max(initial=0) for run in runs) for _, runs, _ in found]
        # The wrong order leaps by a month where the right one goes on by less than a day.
        if len(found) == 2 and min(jumps) < _DAY and max(jumps) > 27 * _DAY:
            found = [found[int(np.argmin(jumps))]]
        if len(found) != 1:
            raise
    dayfirst, runs, guesses = found[0]
    for guess in (
        *guesses,
        f"The dates were read with the {'day' if dayfirst else 'month'} first, since only that "
        "order fits.",
    ):
        say(guess)
    return runs


@contextmanager
def collect_guesses(guesses: list[str]) -> Iterator[None]:
    """Gather the guesses that readers report, each once, in place of warning of them."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=ReadWarning) as caught:
            yield
    finally:
        guesses += dict.fromkeys(str(x.message) for x in caught if x.category is ReadWarning)
        for other in (x for x in caught if x.category is not ReadWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)


@contextmanager
def say_each_once() -> Iterator[None]:
    guesses: list[str] = []
    try:
        with collect_guesses(guesses):
            yield
    finally:
        for guess in guesses:
            say(guess)
