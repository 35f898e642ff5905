"""How the data was spread: over a model's state, and over what its modes cannot show."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ddvms_jax.arrays import AnyArray, joined, namespace, on_host
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.simulator import Simulator, Window
from ddvms_jax.errors import InputError
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.members import unknowns_of
from ddvms_jax.rom.range import Moments
from ddvms_jax.rom.sensors import Channel
from ddvms_jax.rom.trust import Trust


def moments_of(rom: FittedModel) -> Moments:
    if rom.range is None or rom.range.moments is None or rom.landmarks is None:
        raise InputError(
            "This model is from a file of an older release, which did not keep how its data was "
            "spread. Fit it again."
        )
    return rom.range.moments


def history_at(row: Float[np.ndarray, " columns"], r: int) -> History:
    return History.of_one(row[:r], row[r:] if len(row) > r else None)


def state_spread(
    rom: FittedModel, dynamics: Simulator, encoder: Any
) -> tuple[Float[np.ndarray, " state"], Float[np.ndarray, "state causes"]]:
    """The mean of the state over the data, and a square root of its covariance.

    The `encoder` turns a window into that state, with its methods `encode` and `flatten`.
    """
    moments, columns = moments_of(rom), rom.r + rom.needs.inputs
    mean, history = moments.mean[:columns], history_at(moments.mean[:columns], rom.r)
    variances, directions = np.linalg.eigh(moments.covariance[:columns, :columns])
    window = dynamics.window(history)
    latest = [
        dynamics.window(history_at(mean + change, rom.r))[None] - window
        for change in (directions * np.sqrt(variances.clip(0))).T
    ]
    white = np.eye(window.size).reshape(-1, *window.shape)
    changes = [*latest, dynamics.deviations(history, np.zeros(rom.r), white)]
    return on_host(_push_changes(encoder, window, namespace(*changes).vstack(changes)))


@eqx.filter_jit
def _push_changes(encoder: Any, window: Window, changes: Window) -> tuple[Array, Array]:
    def push(change: Window) -> tuple[Array, Array]:
        return jax.jvp(lambda x: encoder.flatten(encoder.encode(x)), (window,), (change,))

    return jax.vmap(push, out_axes=(None, 1))(changes)


class Variances(NamedTuple):
    """Of each real unknown: over the data, of what the model cannot show, and of the noise.

    These belong to the data, so they are taken from the back-tests even if weights were edited.
    """

    data: Float[AnyArray, " unknowns"]
    unresolved: Float[AnyArray, " unknowns"]
    noise: Float[AnyArray, " unknowns"]

    @classmethod
    def of_state(cls, rom: FittedModel) -> Self:
        moments, modes, trust = moments_of(rom), on_host(rom.basis.modes), rom.seal.trust
        data = (modes @ moments.covariance[: rom.r, : rom.r] * modes).sum(axis=1).clip(0)
        unresolved, noise = np.zeros((2, len(data)))
        if not isinstance(trust, Trust):
            assert rom.range is not None
            squares = data + on_host(rom.basis.decode(moments.mean[: rom.r])) ** 2
            return cls(data, unresolved + rom.range.unresolved**2 * squares.mean(), noise)
        curves, pattern = trust.curves, trust.pattern
        missed = np.mean(curves.parts[0] ** 2, axis=0) * curves.sizes**2
        for index, rows in enumerate(unknowns_of(rom)):
            shares = np.ones(len(rows)) if pattern is None else pattern[rows]
            unresolved[rows] = missed[index] * shares / max(shares.sum(), 1e-300)
            noise[rows] = (curves.noise * curves.sizes)[index] ** 2 / len(rows)
        return cls(data, unresolved, noise)

    @classmethod
    def of_output(cls, rom: FittedModel, name: str) -> Self:
        """What the readout misses is the error of the shortest back-tests."""
        output, trust = on_host(rom.readouts[name]), rom.seal.trust
        width = output.readout.highest - output.readout.lowest
        spread = namespace(width).nan_to_num(width / 4, posinf=0)
        data, missed, noise = output.basis.modes**2 @ spread**2, 0.0, 0.0
        if isinstance(trust, Trust) and trust.output_curves and name in trust.output_names:
            curves, index = trust.output_curves, trust.output_names.index(name)
            missed = curves.error_at(curves.leads[0])[index] * curves.sizes[index]
            noise = curves.noise[index] * curves.sizes[index]
        return cls(data, *(np.full(len(data), x**2 / len(data)) for x in (missed, noise)))

    @classmethod
    def of(cls, rom: FittedModel, channels: Sequence[Channel]) -> Self:
        """Of what each channel reads."""
        outputs = list(dict.fromkeys(channel.output for channel in channels))
        sources = [cls.of_state(rom) if x is None else cls.of_output(rom, x) for x in outputs]
        starts = np.cumsum([0, *(len(source.data) for source in sources)])
        rows = np.array([starts[outputs.index(x.output)] + x.row for x in channels])
        return jax.tree.map(lambda *parts: joined(*parts)[rows], *sources)
