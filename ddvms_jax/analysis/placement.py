"""Where to put sensors, so that their course in time tells most of the state."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.analysis.kalman import DOUBTS
from ddvms_jax.analysis.readings import noise_of
from ddvms_jax.analysis.spread import Variances, moments_of, state_spread
from ddvms_jax.analysis.transition import NODES, Transition
from ddvms_jax.arrays import AnyArray, on_host
from ddvms_jax.data import checks
from ddvms_jax.errors import InputError
from ddvms_jax.progress import counted
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.parameters import usual_parameters
from ddvms_jax.rom.sensors import unknown_index
from ddvms_jax.rom.trust import Trust

Joint = Float[np.ndarray, "moments r moments r"]

#: The times at which sensors are read, over about one period of the data: two for each period of
#: its sixth harmonic.
_MOMENTS = 12
#: The default noise, over the variable's spread. With far less, any place would seem to do.
_NOISE = 0.1
_BLOCK_VALUES = 2**22


def place_sensors(
    rom: FittedModel, count: int, among: Any, noise: Any, parameters: Any
) -> Int[np.ndarray, " count"]:
    """One at a time, each where it takes most from the variance of the coefficients."""
    places = _places(rom, among)
    if checks.whole_number(count, "The number of sensors") > len(places):
        raise InputError(f"There are {len(places)} place(s) for {count} sensors. Ask for fewer.")
    joint, a = _joint_covariance(rom, usual_parameters(rom, parameters))
    rows = np.add.outer(places, rom.layout.size * np.arange(1 + rom.basis.paired))
    slopes = rom.coordinates.slopes(a)[rows] / _deviations(rom, noise, rows)[..., None]
    chosen: list[int] = []
    for _ in counted("Placing sensors", range(count)):
        gains = _gains(joint, slopes)
        gains[chosen] = -np.inf
        chosen.append(int(np.argmax(gains)))
        for row in slopes[chosen[-1]]:
            cross = np.einsum("i,sitj->stj", row, joint)
            weighted = np.linalg.solve(cross @ row + np.eye(_MOMENTS), cross.reshape(_MOMENTS, -1))
            joint = joint - np.tensordot(cross, weighted, (0, 0)).reshape(joint.shape)
    return places[chosen]


def _places(rom: FittedModel, among: Any) -> Int[np.ndarray, " places"]:
    size, missing = rom.layout.size, rom.basis.missing
    given = np.ones(size, bool) if among is None else np.asarray(among).ravel()
    if given.dtype != bool:
        indices = [unknown_index(rom, x) for x in np.ravel(np.asarray(among, object))]
        return np.array(list(dict.fromkeys(indices)), int)
    if len(given) != size:
        raise InputError(f"among has shape {np.shape(among)}. Give a mask of {rom.layout.shape}.")
    return np.flatnonzero(given if missing is None else given & ~missing[:size])


def _deviations(
    rom: FittedModel, noise: Any, rows: np.ndarray
) -> Float[np.ndarray, "places parts"]:
    data, unresolved, found = Variances.of_state(rom)
    usual = np.zeros(len(data))
    for quantity in rom.basis.variables.quantities(len(data)).values():
        usual[quantity] = _NOISE**2 * data[quantity].mean()
    if noise is None:
        squares = np.maximum(found, usual)[rows]
    else:
        squares = np.maximum(noise_of(noise, len(rows))[:, None] ** 2, 1e-6 * usual[rows])
    return np.sqrt(squares + unresolved[rows] + 1e-300)


def _joint_covariance(rom: FittedModel, parameters: Any) -> tuple[Joint, np.ndarray]:
    """Of the coefficients at some moments, as the model carries on the spread of the data.

    It is linearised along its way from the end of the data. Also the coefficients at that end.
    """
    dynamics, held = rom.simulator(parameters), moments_of(rom).mean[rom.r :][: rom.needs.inputs]
    transition, history = Transition.of(rom, dynamics), rom.endings[-1].history
    swing = rom.seal.trust.swing if isinstance(rom.seal.trust, Trust) else 0.0
    stride = max(round(2 * swing / transition.tick.duration / _MOMENTS), 1)
    inputs = np.tile(held, (transition.tick.substeps, 3, 1))
    noise = transition.noise + np.diag((np.median(DOUBTS) * transition.perturbations.scale) ** 2)
    root = state_spread(rom, dynamics, transition)[1]
    covariance, cross = root @ root.T, np.empty((len(root), 0))
    x = transition.flatten(dynamics.start(history))
    later, slopes = on_host(_linearise(transition, x, inputs))
    joint = np.zeros((_MOMENTS * rom.r,) * 2)
    for moment in range(_MOMENTS):
        for _ in range(stride if moment else 0):
            covariance, cross = slopes.push_covariance(covariance, noise), slopes.push(cross)
            later, slopes = on_host(_linearise(transition, later, inputs))
        seen = np.pad(slopes.by_state[: rom.r], ((0, 0), ((NODES - 1) * rom.r, 0)))
        cross, end = np.hstack([cross, covariance @ seen.T]), (moment + 1) * rom.r
        joint[end - rom.r : end, :end] = seen @ cross
    joint = np.tril(joint) + np.tril(joint, -1).T
    return joint.reshape((_MOMENTS, rom.r) * 2), np.asarray(history.coefficients[-1])


_linearise = eqx.filter_jit(Transition.linearise)


def _gains(joint: Joint, slopes: Float[AnyArray, "places parts r"]) -> Float[np.ndarray, " places"]:
    """What a sensor of unit noise would take from the variance at the later half of the moments."""
    r, later = joint.shape[1], joint[:, :, _MOMENTS // 2 :]
    both = np.stack([joint, np.tensordot(later, later, ((2, 3), (2, 3)))])
    pairs, rows = both.transpose(2, 4, 0, 1, 3).reshape(r * r, -1), slopes.reshape(-1, r)
    gains = []
    for some in np.array_split(rows, len(rows) * sum(pairs.shape) // _BLOCK_VALUES + 1):
        products = (some[:, :, None] * some[:, None]).reshape(len(some), r * r)
        read, told = (products @ pairs).reshape(-1, 2, _MOMENTS, _MOMENTS).swapaxes(0, 1)
        gains.append(np.trace(np.linalg.solve(read + np.eye(_MOMENTS), told), axis1=1, axis2=2))
    return np.concatenate(gains).reshape(slopes.shape[:2]).sum(axis=1)
