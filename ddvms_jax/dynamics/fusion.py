"""Compile a whole time loop as one CPU kernel.

XLA's CPU runtime dispatches each operation of a loop body by itself, which costs more than the
arithmetic of a small model. It compiles a loop as one function only when the loop is tiny, and
marks it with the attributes below. Setting them here gives our loops the same treatment, with no
process-wide flag. Results do not depend on them, and other devices never get them.

XLA may refuse such a kernel, or even abort on it. So only the kinds of program that
`tests/test_fusion.py` compiles get one, and only under a release that has passed those tests.
"""

import os
import threading
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeVar

import jax
import jax.experimental.xla_metadata
from diffrax import AbstractSolver

from ddvms_jax.dynamics.steppers import is_implicit, is_plain
from ddvms_jax.dynamics.term import Term
from ddvms_jax.placement import find_devices, is_on_accelerator

# XLA aborts the process on a constant of over 10,000 bytes in such a kernel. Ours have r^2 entries.
MAX_FUSED_R = 32
LAST_TESTED_JAX = (0, 12)

Result = TypeVar("Result")

_refused = threading.Event()


def can_fuse(stepper: AbstractSolver, r: int, terms: Iterable[Term]) -> bool:
    """Other solvers and terms may call LAPACK or the host, which a single kernel cannot do.

    `terms` are those that were not summed into the quadratic operators.
    """
    wanted = (
        os.environ.get("DDVMS_FUSE", "1") != "0"
        and find_devices().local.platform == "cpu"
        and not is_on_accelerator()
    )
    tested = jax.__version_info__[:2] <= LAST_TESTED_JAX and r <= MAX_FUSED_R and is_plain(stepper)
    if not (wanted and tested) or _refused.is_set():
        return False
    return all(term.is_fusible(is_implicit(stepper)) for term in terms) and is_honoured()


def try_fused(run: Callable[[bool], Result], fuse: bool) -> Result:
    """`run(fuse)`. Once XLA has refused a kernel, as it may on another CPU, loops run plainly."""
    if fuse and not _refused.is_set():
        try:
            return run(True)
        except jax.errors.JaxRuntimeError:
            _refused.set()
    return run(False)


@cache
def is_honoured() -> bool:
    """The attributes are not documented. So try them: a call that XLA does not fuse, it inlines."""

    def probe(x: jax.Array) -> jax.Array:
        return as_one_kernel(lambda: x + x)

    try:
        shape = jax.ShapeDtypeStruct((), "float32")
        program = jax.jit(probe).lower(shape).compile().as_text() or ""
    except (AttributeError, TypeError, ValueError, RuntimeError):
        return False
    return any(" call(" in line and "xla_cpu_small_call" in line for line in program.splitlines())


def as_one_kernel(function: Callable[[], Any]) -> Any:
    """Call `function` inside a jitted computation. It must not be differentiated or vmapped."""
    leaves, structure = jax.tree.flatten(jax.jit(function)())
    marked = jax.experimental.xla_metadata.set_xla_metadata
    leaves[0] = marked(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, leaves)
