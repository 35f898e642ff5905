"""The coefficients of a model along a grid of times, and what becomes of a blow-up."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ddvms_jax.arrays import AnyArray, cast, is_traced, namespace, on_host
from ddvms_jax.data import checks
from ddvms_jax.data.dates import on_clock
from ddvms_jax.dynamics.rollout import Path, follow, start_at
from ddvms_jax.errors import DivergenceError, InputError
from ddvms_jax.reduction.basis import as_array
from ddvms_jax.rom.driving import Inputs, as_inputs, as_signal, sample_signal
from ddvms_jax.rom.parameters import GivenParameters, as_parameters

#: A state this many times larger than the training data, and its growth, has diverged.
DIVERGED = 1e4
_TRACED_STEPS = 4096


def as_grid(rom: Any, times: Any) -> Float[np.ndarray, " times"]:
    """Numbers or dates as checked times on the model's clock."""
    refuse_traced_times(times)
    return checks.increasing_times(on_clock(times, rom.training.epoch))


def refuse_traced_times(times: Any) -> None:
    if is_traced(times):
        raise InputError(
            "JAX is tracing the times, which only integrate allows. Keep them a constant: close "
            "over a NumPy array."
        )


def integrate(
    rom: Any,
    a0: Any,
    times: Any,
    *,
    parameters: GivenParameters = None,
    inputs: Inputs = None,
    controller: Any = None,
    max_steps: int | None = None,
) -> Path:
    """See `ROM.integrate`."""
    start = cast(as_array(a0, "the initial coefficients"), rom.dtype)
    if start.shape != (rom.r,):
        raise InputError(
            f"The initial coefficients have shape {start.shape}, not ({rom.r},). Use "
            "rom.project(u0) for a full state, and jax.vmap for several."
        )
    grid: Any = jnp.asarray(times, float) if is_traced(times) else as_grid(rom, times)
    inputs = as_inputs(inputs, rom.training, grid, rom.training.epoch)
    dynamics = rom.simulator(as_parameters(rom, parameters))
    signal = as_signal(inputs, grid, rom.needs.inputs, rom.training.input_order)
    if controller is not None:
        path = dynamics.solve_adaptively(start, grid, signal, controller, max_steps)
        if path is not None:
            return path
    most = max_steps or max(_TRACED_STEPS, 4 * len(grid))
    steps = dynamics.plan_steps(grid, rom.r, most if is_traced(times) else 0)
    steps, samples = cast((steps, sample_signal(signal, steps)), rom.dtype)
    return follow(dynamics, start_at(dynamics, start, samples), steps, samples)


def integrate_checked(rom: Any, a0: AnyArray, times: np.ndarray, **options: Any) -> Path:
    """`integrate`, with the result passed through `check_path`."""
    return check_path(rom, integrate(rom, a0, times, **options), times)


def check_path(rom: Any, path: Path, times: np.ndarray) -> Path:
    """Raise `DivergenceError` if the path blows up. A traced one is NaN from there on."""
    bounded = is_bounded(rom, path := on_host(path), path[0], times - times[0])
    if is_traced(path):
        return jnp.where(jnp.cumsum(~bounded)[:, None] == 0, path, jnp.nan)
    if not bounded.all():
        raise DivergenceError(float(times[np.argmin(bounded)]))
    return path


def is_bounded(rom: Any, a: AnyArray, a0: AnyArray, elapsed: AnyArray) -> Bool[AnyArray, "..."]:
    """Whether coefficients, so long after a start at `a0`, have not yet diverged."""
    xp = namespace(a, a0, elapsed)
    shrinking = namespace(elapsed).exp(-rom.selection.growth * elapsed)
    sizes = xp.abs(a).max(axis=-1) * cast(shrinking, a.dtype)
    return sizes / DIVERGED <= xp.maximum(rom.training.largest_norm, xp.abs(a0).max())
