"""Compile quickly, for loops that a fit runs for about as long as they take to compile."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import equinox as eqx
import jax

from ddvms_jax.placement import is_on_accelerator

#: On a CPU these halve the time to compile a small loop, which then runs as fast.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


def jit_quickly(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit`, for a function that is never called under another `jit`."""
    make = cache(lambda away: eqx.filter_jit(function, **({} if away else _find_options())))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return make(is_on_accelerator())(*arguments)

    return call


@cache
def _find_options() -> dict[str, Any]:
    """XLA refuses an option that it does not know, and its releases differ in those."""
    try:
        jax.jit(abs).lower(1.0).compile(_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return {}
    return {"compiler_options": _OPTIONS}
