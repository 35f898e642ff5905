"""Compile a whole time loop as one CPU kernel.

XLA's CPU runtime dispatches each operation of a loop body by itself, which costs more than the
arithmetic of a small model. It compiles a loop as one function only when the loop is tiny, and
marks it with the attributes below. Setting them here gives our loops the same treatment, with no
process-wide flag. They are hints: results do not depend on them, and other devices never get them.
"""

import os
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata

from ddvms_jax.dynamics.steppers import AbstractStepper
from ddvms_jax.dynamics.term import Term

# XLA aborts the process on a constant of over 10,000 bytes in such a kernel. Ours have r^2 entries.
MAX_FUSED_R = 32
#: The attributes are not documented, so they are used only where the tests have run.
TESTED_VERSIONS = ("0.10.",)


def can_fuse(stepper: Any, r: int, terms: Iterable[Term], platform: str) -> bool:
    """Other solvers and terms may call LAPACK or the host, which a single kernel cannot do.

    `terms` are those that were not summed into the quadratic operators.
    """
    wanted = os.environ.get("DDVMS_FUSE", "1") != "0" and platform == "cpu"
    wanted = wanted and jaxlib.__version__.startswith(TESTED_VERSIONS)
    if not (wanted and r <= MAX_FUSED_R and isinstance(stepper, AbstractStepper)):
        return False
    return all(term.fusible(stepper.implicit) for term in terms)


def as_one_kernel(function: Callable[[], Any]) -> Any:
    """Call `function` inside a jitted computation. It must not be differentiated or vmapped."""
    leaves, structure = jax.tree.flatten(jax.jit(function)())
    leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, leaves)
