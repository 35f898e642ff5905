"""The correction that gives an ensemble the data's means and variances.

After each tick the members are shifted and scaled, so that together they have exactly those. The
mean of what that took is what the model lacks. With noise, the members forget their start, so the
corrected model then keeps those statistics by itself.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stochastic.ensemble import Draws, Ensemble, Origin
from ddvms_jax.dynamics.stochastic.member import Member, Tick, ticked
from ddvms_jax.dynamics.stochastic.perturbations import Perturbations

#: The first part is left out, while the members take on the model's own shape of distribution.
_SPIN_UP = 1 / 3
#: Pinning the mean of so many takes less than 1 % of their variance away.
_MEMBERS = 256


def pinning_correction(
    ensemble: Ensemble, origins: Sequence[Origin], ticks: int
) -> Float[np.ndarray, "2 r"]:
    """A push and a rate of growth for each mode, as `Perturbations.correction` holds them."""
    own, draws = ensemble.perturbations, Draws(np.random.default_rng(0), False)
    sizes = np.full(_MEMBERS // len(origins) * len(origins), own.size)
    members = ensemble.started(
        *ensemble.starts(origins, _MEMBERS // len(origins), draws), sizes, draws
    )
    members = members._replace(drift=0 * members.drift)
    white = own.size * draws.normal(ticks, len(sizes), len(own.centre))
    wanted = np.sqrt(np.maximum(own.scale**2 - own.sensors**2, 0))
    # Scaling moves the mean too, so the push is then found again with the variances left free.
    for share in (1.0, 0.0):
        given: Any = members, white, wanted, np.array(share)
        members, taken = _pinned(*replace(ensemble, perturbations=own).arguments, *given)
        more = np.nan_to_num(np.asarray(taken)[int(_SPIN_UP * ticks) :].mean(axis=0))
        own = replace(own, correction=own.correction + more)
    return np.asarray(own.correction)


@eqx.filter_jit
def _pinned(
    dynamics: Simulator,
    own: Perturbations,
    tick: Tick,
    members: Member,
    white: Any,
    wanted: Any,
    share: Any,
) -> Any:
    dynamics = dynamics.prepare()

    def turn(members: Member, white: Any) -> tuple[Member, Any]:
        members, path = jax.vmap(partial(ticked, dynamics, own, tick))(members, white, None)
        a = path[:, -1]
        push, growth = own.centre - a.mean(axis=0), share * (wanted / (a.std(axis=0) + 1e-300) - 1)
        kicks = push + growth * (a - a.mean(axis=0))
        states = jax.vmap(dynamics.kick)(members.state, kicks, None)
        return members._replace(state=states), jnp.stack([push, growth])

    return jax.lax.scan(turn, members, white)
