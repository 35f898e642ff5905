"""The errors and the warning that the library raises on purpose."""

import sys
import warnings


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the fix."""


class AmbiguousError(InputError):
    """A file is sound, but can be read in several ways. The message names the option to use."""


class AmbiguousDatesError(AmbiguousError):
    """The day or the month may come first."""


class DivergenceError(RuntimeError):
    """A model blew up. `time` is the first requested time that it did not reach."""

    def __init__(self, time: float) -> None:
        super().__init__(time)
        self.time = time

    def __str__(self) -> str:
        return (
            f"The model diverged before t = {self.time:g}. Fit it again with a horizon that "
            "reaches this time, or start nearer to the training data."
        )


class FitWarning(UserWarning):
    """No candidate was acceptable, and the least bad one was returned."""


class ExtrapolationWarning(UserWarning):
    """A model was given a start, a parameter or an input that is unlike its training data."""


class ReadWarning(UserWarning):
    """Data was read with a guess that could be wrong. The message says how to settle it."""


def say(guess: str) -> None:
    """Report a guess that could be wrong."""
    warnings.warn(guess, ReadWarning, stacklevel=caller_level())


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")[:200]


def caller_level() -> int:
    """The `stacklevel` with which a warning points to the first line outside this package."""
    frame, level = sys._getframe(1), 1
    # equinox wraps the methods of its modules.
    while frame.f_back and frame.f_globals.get("__name__", "").startswith((__package__, "equinox")):
        frame, level = frame.f_back, level + 1
    return level
