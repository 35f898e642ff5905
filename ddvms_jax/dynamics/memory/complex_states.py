"""A map's state may hold complex arrays. Filters and linearisation see them as real pairs."""

from typing import NamedTuple

import jax
import numpy as np

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.interface import State


class _Pair(NamedTuple):
    real: AnyArray
    imaginary: AnyArray


def split_complex(state: State) -> State:
    return jax.tree.map(lambda x: _Pair(x.real, x.imag) if np.iscomplexobj(x) else x, state)


def join_complex(state: State) -> State:
    def join(x: State) -> State:
        return x.real + 1j * x.imaginary if isinstance(x, _Pair) else x

    return jax.tree.map(join, state, is_leaf=lambda x: isinstance(x, _Pair))
