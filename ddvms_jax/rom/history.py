"""Where a forecast starts: the end of a training run, or of a recent history."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ddvms_jax.data import checks
from ddvms_jax.dynamics.state_space import History
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.reduce import coefficients_of
from ddvms_jax.rom.record import Ending
from ddvms_jax.snapshots import Snapshots


class Start(NamedTuple):
    """`remainder` is what the decoder misses of the last snapshot, if a forecast carries it on.

    A history `is_short` if the model looks further back. It may then leave an `excess` of noise in
    the start, as a share of one sample's.
    """

    ending: Ending
    remainder: Float[np.ndarray, " further"] | None
    is_short: bool = False
    excess: float = 0.0


def start_of(rom: Any, run: int, after: Any, parameters: Any) -> Start:
    decoder = rom.decoder if rom.decoder is not None and rom.decoder.fading else None
    if after is None:
        return Start(ending_of(rom.endings, run), decoder and decoder.remainders[run])
    _check(rom, run, after)
    parameters = after.parameters if parameters is None else parameters
    dynamics = rom.dynamics(parameters)
    first = max(int(np.searchsorted(after.times, after.times[-1] - dynamics.lookback)) - 2, 0)
    recent = after.between(after.times[first])
    a = checks.finite_array(coefficients_of(recent, rom.basis), "the history")
    history = History(recent.times, a, recent.inputs if rom.needs.inputs else None)
    ending, last = Ending.of(dynamics, history, after.parameters), np.asarray(recent.states[-1:])[0]
    rom.start(last)  # warns of a state that is unlike the training data
    if short := rom.memory is not None and len(ending.history.times) < rom.memory.length:
        rom.range.report_short_history(len(ending.history.times), rom.memory)
    usual = max((x.noise_left for x in rom.endings), default=1.0)
    excess = float(np.sqrt(max(ending.noise_left**2 - usual**2, 0)))
    return Start(
        ending, decoder and decoder.remainder(rom.basis, last), short or excess > usual, excess
    )


def ending_of(endings: tuple[Ending, ...], run: int) -> Ending:
    if not endings:
        raise InputError(
            "This model is from a file of an older release, which kept no last state. Give the "
            "last snapshots as after= (--after), or fit the model again."
        )
    if checks.whole_number(run, "run", minimum=-len(endings)) >= len(endings):
        raise InputError(f"run is {run}, but there are {len(endings)} run(s). Count from 0.")
    return endings[run]


def _check(rom: Any, run: int, after: Any) -> None:
    if not isinstance(after, Snapshots):
        raise InputError(
            f"after is {type(after).__name__}. Give the recent history as Snapshots(states, times)."
        )
    if run != -1:
        raise InputError("Give after=, or else the training run to continue as run=, not both.")
    found, expected = 0 if after.inputs is None else after.inputs.shape[1], rom.needs.inputs
    if expected and found != expected:
        raise InputError(
            f"The model takes {expected} input(s), but the history has {found}. Give them as "
            "Snapshots(states, times, inputs=...)."
        )
    names, own = list(after.variables), list(rom.basis.variables)
    if names and own and names != own:
        raise InputError(
            f"The history has the variables {names[:12]}, and the model {own[:12]}. Give the same "
            "ones, in the same order."
        )
    lacks = np.zeros(1, bool) if after.missing is None else after.missing
    if np.any(lacks if rom.basis.missing is None else lacks & ~rom.basis.missing):
        raise InputError("The history is NaN at unknowns that the model uses. Give their values.")
