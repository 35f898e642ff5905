"""A model taken forward one step at a time, as a controller or a larger simulation needs it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, Coefficients, cast, is_traced, namespace, on_host
from ddvms_jax.coordinates.interface import Remainder
from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.interface import History, Inputs, Parameters, State
from ddvms_jax.dynamics.rollout import march
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stepping import ROUNDING
from ddvms_jax.errors import DivergenceError, InputError
from ddvms_jax.reduction.basis import as_array
from ddvms_jax.rom.driving import check_count, check_drive, check_presence, held_inputs
from ddvms_jax.rom.history import find_start, is_history, project_start
from ddvms_jax.rom.parameters import GivenParameters, as_parameters
from ddvms_jax.rom.paths import is_bounded

Scalar = Float[AnyArray, ""]

_march = eqx.filter_jit(march)


class RunState(NamedTuple):
    """What `rom.start` and `rom.step` return: a pytree of arrays, fit to be the carry of a scan.

    `inputs` are those at its time, which is `elapsed` after the start. The rest is internal: the
    state of the `dynamics`, the coefficients and the `remainder` at the start, and whether
    `inputs_are_guessed`, as 1 or 0.
    """

    coefficients: Coefficients
    elapsed: Scalar
    inputs: Inputs
    parameters: Parameters
    dynamics: State
    first: Coefficients
    remainder: Remainder
    inputs_are_guessed: Scalar


def start(rom: Any, recent: Any, parameters: GivenParameters, inputs: Any) -> RunState:
    """See `ROM.start`."""
    values = None if parameters is None else as_parameters(rom, parameters)
    if recent is None or is_history(rom, recent):
        if inputs is not None:
            raise InputError("inputs= is for a start from one state. A history brings its own.")
        found = find_start(rom, -1, recent, values)
        history, remainder, guessed = found.ending.history, found.remainder, False
        values = found.parameters(rom, values)
    else:
        if inputs is not None:
            check_presence(inputs, rom.needs.inputs)
        held = held_inputs(rom, inputs) if rom.needs.inputs else None
        history = History.of_one(project_start(rom, recent), held)
        values, remainder, guessed = as_parameters(rom, values), None, inputs is None
    check_drive(rom, values, None)
    dynamics = rom.simulator(values)
    state = jax.tree.map(lambda x: namespace(x).asarray(x), dynamics.start(rom.cast(history)))
    a, rows = dynamics.observe(state), history.inputs
    latest = rows[-1] if rows is not None and rom.needs.inputs else None
    parts = a, np.zeros(()), latest, values, state, a, remainder, np.array(float(guessed))
    return on_host(rom.cast(RunState(*parts)))


def step(rom: Any, state: RunState, dt: Any, inputs: Any, parameters: GivenParameters) -> RunState:
    """See `ROM.step`."""
    check_state(rom, state)
    check_presence(inputs, rom.needs.inputs)
    latest = None if inputs is None else rom.cast(held_inputs(rom, inputs))
    values = None if parameters is None else as_parameters(rom, parameters)
    check_drive(rom, values, latest)
    state = rom.cast(state if values is None else state._replace(parameters=values))
    dynamics = rom.simulator(state.parameters)
    lengths, is_valid = _cut_traced(dynamics, dt) if is_traced(dt) else (_cut(dynamics, dt), True)
    lengths = rom.cast(lengths)
    samples = None if latest is None else _join_inputs(state, latest, len(lengths))
    later, path = on_host(_march(dynamics.strip(), state.dynamics, lengths, samples))
    a, elapsed = path[-1], state.elapsed + lengths.sum()
    # Once a state has failed, it stays failed.
    is_valid &= is_bounded(rom, a, state.first, elapsed) & ~namespace(a).isnan(state.coefficients)
    if is_traced(is_valid):
        a = jnp.where(is_valid, a, jnp.nan)
    elif not np.all(is_valid):
        raise DivergenceError(float(elapsed))
    return state._replace(
        coefficients=a,
        elapsed=elapsed,
        inputs=latest,
        dynamics=later,
        inputs_are_guessed=np.zeros((), state.inputs_are_guessed.dtype),
    )


def observe(rom: Any, state: RunState) -> AnyArray:
    """See `ROM.observe`."""
    check_state(rom, state, batched=True)
    flat = rom.coordinates.decode(state.coefficients)
    flat = rom.coordinates.add_remainder(flat, state.remainder, state.elapsed)
    return on_host(rom.basis.as_fields(flat))


def check_state(rom: Any, state: Any, batched: bool = False) -> None:
    if not isinstance(state, RunState):
        raise InputError(
            f"The state is {type(state).__name__}. Give what rom.start or rom.step returned."
        )
    shape = state.coefficients.shape
    if (shape[-1:] if batched else shape) != (rom.r,):
        raise InputError(
            f"The state's coefficients have shape {shape}, not ({rom.r},). Give one state of this "
            "model, and use jax.vmap for several."
        )


def _cut(dynamics: Simulator, dt: Any) -> Float[np.ndarray, " steps"]:
    """The lengths of the model's own steps that make up `dt`."""
    duration, tick = checks.positive_number(dt, "dt"), dynamics.tick
    count = dynamics.count_steps(duration)
    if tick is not None and abs(duration / tick - count) > ROUNDING:
        raise InputError(
            f"dt is {duration:g}, but this model moves in ticks of {tick:g}. Give a whole number "
            "of those, or use forecast, which interpolates between them."
        )
    check_size((count, 64), f"A step of {duration:g}", "Use a shorter dt")
    return np.full(count, tick or duration / count)


def _cut_traced(dynamics: Simulator, dt: Any) -> tuple[Float[AnyArray, " 1"], Any]:
    """One step, since their count must be known before it runs, and whether that honours `dt`."""
    if jnp.ndim(dt):
        raise InputError(f"dt has shape {jnp.shape(dt)}. Give one number.")
    share = dt / dynamics.scheme.max_step
    is_valid = (share <= 1 + ROUNDING) & (share > (1 - ROUNDING if dynamics.tick else 0))
    return jnp.where(is_valid, dynamics.tick or 1.0 * dt, 0.0)[None], is_valid


def _join_inputs(state: RunState, latest: AnyArray, count: int) -> Float[AnyArray, "steps 3 v"]:
    """Along a straight line to the latest, at the start, the middle and the end of each step."""
    assert state.inputs is not None
    change = (1 - state.inputs_are_guessed) * (latest - state.inputs)
    to_come = 1 - (np.arange(count)[:, None] + np.array([0, 0.5, 1])) / count
    return latest - cast(to_come, latest.dtype)[..., None] * change


class Rate(eqx.Module):
    """da/dt as f(t, a, inputs), which `diffrax.ODETerm` takes. See `ROM.vector_field`."""

    dynamics: Simulator

    def __call__(self, t: Any, a: Coefficients, inputs: Any = None) -> Coefficients:
        a, count = jnp.asarray(a) * 1.0, self.dynamics.needs.inputs
        if count and inputs is None:
            raise InputError("The model has inputs. Pass them as the third argument, or as args=.")
        held: AnyArray = np.empty(0)
        if count:
            held = as_array(inputs(t) if callable(inputs) else inputs, "the inputs").ravel()
            check_count(len(held), count)
        held = cast(held, a.dtype)
        flat = self._flatten_start(a, held)
        rate = cast(self.dynamics.motion(flat, held)[0], flat.dtype)
        return jax.jvp(lambda x: self.dynamics.motion(x, held)[1], (flat,), (rate,))[1]

    def has_hidden_states(self, a: Coefficients, inputs: AnyArray) -> bool:
        """Whether a state that starts at `a` moves to one that no coefficients would start."""
        if len(flat := self._flatten_start(a, inputs)) == len(a):
            return False
        rate = self.dynamics.motion(flat, inputs)[0]
        along = jax.jvp(lambda x: self._flatten_start(x, inputs), (a,), (self(0.0, a, inputs),))[1]
        return bool(np.linalg.norm(rate - along) > 1e-4 * np.linalg.norm(rate))

    def _flatten_start(self, a: Coefficients, inputs: AnyArray) -> AnyArray:
        history = History.of_one(a, inputs if len(inputs) else None)
        return self.dynamics.flatten(self.dynamics.start(history))


def vector_field(rom: Any, parameters: GivenParameters) -> Rate:
    """See `ROM.vector_field`."""
    if (tick := rom.dynamics.tick) is not None:
        raise InputError(
            f"This model moves in ticks of {tick:g}, so it has no vector field. Use rom.start and "
            'rom.step, or fit it with model="quadratic".'
        )
    rate = Rate(rom.simulator(as_parameters(rom, parameters)))
    probe = rom.cast((np.array(rom.training.first_coefficients), held_inputs(rom, None)))
    with jax.core.eval_context():
        if not is_traced(rate) and rate.has_hidden_states(*probe):
            raise InputError("This model has hidden states, so no vector field. Use rom.step.")
    return rate
