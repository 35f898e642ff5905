"""Which device does each job. An accelerator is quick at wide work, and slow at narrow loops.

So our calls run on the CPU, whatever JAX's default device is, and hand that device the jobs that it
would finish sooner. No array is committed to a device, so each goes to wherever it is used.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp

from ddvms_jax.errors import InputError
from ddvms_jax.precision import in_float64, is_tracing

Function = TypeVar("Function", bound=Callable[..., Any])

#: Multiplications a second on one core, as measured: in a time loop, and in matrix products.
_LOOP_RATE, _ALGEBRA_RATE = 3e9, 1e10
#: For an accelerator, and not measured. The seconds of a time step, which is some twenty kernel
#: launches. A job's share of the time to compile. The bytes a second that reach the device.
_STEP, _START, _LINK_RATE = 1e-4, 0.3, 5e9
#: A GPU schedules its threads in groups of up to so many.
NARROWEST = 64
#: A batch is padded only if at least this share of it is real.
_FULL = 0.9
_WIDEST = 16_384
#: The name under which `jax.monitoring` tells its listeners of each launch on an accelerator.
LAUNCH = "/ddvms_jax/launch"


def cores() -> int:
    """Those that the process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Loop(NamedTuple):
    """So many lanes take so many steps. A lane holds `numbers`, and a step reads each four times.

    On the CPU, so many `threads` would share the lanes.
    """

    width: int
    steps: float
    numbers: int
    threads: int = 1

    @classmethod
    def of(cls, dynamics: Any, width: int, steps: float, threads: int = 1) -> Self:
        sizes = (getattr(leaf, "size", 0) for leaf in jax.tree.leaves(dynamics))
        return cls(width, steps, sum(sizes), threads)

    def gain(self) -> float:
        """The seconds that an accelerator would save."""
        step = 4 * self.numbers / _LOOP_RATE
        # With hundreds of modes, one lane is wide work by itself.
        if self.width < NARROWEST and step < 2 * _STEP:
            return 0.0
        return self.steps * (-(-self.width // self.threads) * step - _STEP)


class Algebra(NamedTuple):
    """Matrix products or factorisations, for which so many bytes have to be `moved`."""

    multiplications: float
    moved: float = 0.0

    def gain(self) -> float:
        # Processes that share a job must agree on its place, whatever their machines.
        threads = cores() if jax.process_count() == 1 else 16
        return self.multiplications / (threads * _ALGEBRA_RATE) - self.moved / _LINK_RATE


class Devices(NamedTuple):
    """The `accelerators` share what is wide, or all that they can if `forced`.

    The `cpus` share the rest. `default` is the caller's own default device.
    """

    cpus: tuple[Any, ...]
    accelerators: tuple[Any, ...] = ()
    forced: bool = False
    default: Any = None
    #: Whether the job at hand has been given to the accelerators.
    away: bool = False

    @property
    def at_hand(self) -> tuple[Any, ...]:
        return self.accelerators if self.away else self.cpus

    @property
    def local(self) -> Any:
        """The first of those that is this process's."""
        return next(x for x in self.at_hand if x.process_index == jax.process_index())

    def suit(self, job: Loop | Algebra, started: bool = False) -> bool:
        """Whether the accelerators should take this job, or go on with it."""
        return bool(self.accelerators) and (self.forced or job.gain() > (0 if started else _START))


_devices: ContextVar[Devices | None] = ContextVar("devices", default=None)


def find_devices(asked: Any = None) -> Devices:
    """Those in use. Or those of a device or a platform that was asked for, which are forced."""
    found = _devices.get() or _list_devices(jax.default_device.value)
    if asked is None:
        return found
    try:
        return _list_devices(asked)._replace(forced=True, default=found.default)
    except (RuntimeError, AttributeError, TypeError):
        known = ", ".join(sorted({"cpu", jax.default_backend()}))
        raise InputError(f"device is {asked!r}. Give one of jax.devices(), or {known}.") from None


@cache
def _list_devices(default: Any) -> Devices:
    named = tuple(jax.devices(default)) if isinstance(default, str | None) else (default,)
    if named[0].platform == "cpu":
        return Devices(named, default=default)
    try:
        return Devices((jax.local_devices(backend="cpu")[0],), named, default=default)
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return Devices(tuple(jax.local_devices()[:1]), named, True, default)


@contextmanager
def using(devices: Devices) -> Iterator[None]:
    token = _devices.set(devices)
    try:
        with jax.default_device(
            devices.local if devices.accelerators or devices.forced else devices.default
        ):
            yield
    finally:
        _devices.reset(token)


@contextmanager
def placing(job: Loop | Algebra) -> Iterator[bool]:
    """Run this block where the job is quickest. It says whether that is an accelerator."""
    devices = find_devices()
    if not devices.accelerators or is_tracing():
        yield False
        return
    with using(devices._replace(away=(away := devices.suit(job)))):
        yield away


@contextmanager
def as_the_caller() -> Iterator[None]:
    """For the user's own code, such as a solver, which stays on the device that it would have."""
    default, token = find_devices().default, _devices.set(None)
    try:
        with jax.default_device(default):
            yield
    finally:
        _devices.reset(token)


def entry_point(function: Function) -> Function:
    """For what users call, and what a worker thread calls, since JAX's settings are per thread.

    It runs in float64 and on the CPU. Under jit, vmap or grad the caller's settings stay.
    """
    precise = in_float64(function)

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        devices = find_devices()
        if not (devices.accelerators or _devices.get()):
            return precise(*arguments, **options)
        with using(devices):
            if not is_tracing(arguments, options):
                return precise(*arguments, **options)
        return precise(*arguments, **options)

    return call  # type: ignore[return-value]


def is_on_accelerator() -> bool:
    """Whether what JAX traces now will run on one."""
    devices = find_devices()
    return devices.away if _devices.get() else bool(devices.accelerators)


def when(condition: Any, change: Callable[[Any], Any], state: Any) -> Any:
    """`change(state)` if so, or else the state. A GPU would ask the host which, so it does both."""
    if not is_on_accelerator():
        return jax.lax.cond(condition, change, lambda x: x, state)
    return jax.tree.map(lambda *both: jnp.where(condition, *both), change(state), state)


def count_lanes(device: Any, numbers: int) -> int:
    """The most lanes of so many numbers for an accelerator: a power of two.

    They get a quarter of its memory, with room for four copies.
    """
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    return 1 << min(max(memory // (16 * 8 * max(numbers, 1)), 1), _WIDEST).bit_length() - 1


def choose_width(waiting: int, most: int) -> int:
    """Of the next batch: a power of two, so that few are compiled, which is full or nearly so."""
    above = 1 << (waiting - 1).bit_length()
    return min(above if waiting >= _FULL * above else above // 2, most)


def note_launch(width: int, used: int, steps: int, moved: Any) -> None:
    """If on an accelerator. `used` lanes had work, and the `moved` arrays went there or back."""
    if not find_devices().away:
        return
    size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(moved))
    jax.monitoring.record_event(LAUNCH, width=width, used=used, steps=steps, bytes=size)
