"""The correction that gives an ensemble the data's means and variances.

After each tick the members are shifted and scaled, so that together they have exactly those. The
mean of what that took is what the model lacks. With noise, the members forget their start, so the
corrected model then keeps those statistics by itself.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.rollout import march
from ddvms_jax.dynamics.stochastic.batches import Driver, MemberDrive, Push
from ddvms_jax.dynamics.stochastic.draws import Draws
from ddvms_jax.dynamics.stochastic.ensemble import Departure, Ensemble, Member
from ddvms_jax.placement import Loop, note_launch, placing, when

#: A push and a rate of growth for each mode, as `Perturbations.correction` holds them.
Correction = Float[AnyArray, "2 r"]
#: All the members, and what it last took to pin them.
Herd = tuple[Member, Correction]

#: The first part is left out, while the members take on the model's own shape of distribution.
_SPIN_UP = 1 / 3
#: Pinning the mean of so many takes less than 1 % of their variance away.
_MEMBERS = 256


def pinning_correction(ensemble: Ensemble, origins: Sequence[Departure], ticks: int) -> Correction:
    """What it takes, on average over so many ticks, to keep members at the data's statistics."""
    random, draws, substeps = ensemble.perturbations, Draws(0), ensemble.substeps
    windows, limits = ensemble.draw_starts(origins, _MEMBERS // len(origins), draws)
    numbers, lengths = np.arange(len(windows)), np.full(ticks * substeps, ensemble.tick / substeps)
    sizes = np.full(len(numbers), random.size)
    driver = Driver(draws, numbers, sizes, len(random.centre), lengths, substeps)
    limits = np.repeat(limits, _MEMBERS // len(origins))
    members = ensemble.strip().launch_members(windows, limits, driver)
    herd: Herd = members._replace(drift=0 * members.drift), np.zeros_like(random.correction)
    spread = np.sqrt(np.maximum(random.scale**2 - random.sensors**2, 0))
    # Scaling moves the mean too, so the push is then found again with the variances left free.
    for share in (1.0, 0.0):
        pinned = _Pinned(replace(ensemble, perturbations=random).strip(), spread, np.array(share))
        taken = []
        with placing(Loop.of(pinned, len(numbers), len(lengths))):
            for stretch in driver.stretches():
                herd, corrections = _march_pinned(pinned, herd, stretch)
                taken.append(np.asarray(corrections)[substeps - 1 :: substeps])
                note_launch(len(numbers), len(numbers), len(stretch.lengths), corrections)
        more = np.nan_to_num(np.concatenate(taken)[int(_SPIN_UP * ticks) : ticks].mean(axis=0))
        random = replace(random, correction=random.correction + more)
    return np.asarray(random.correction)


class _Pinned(NamedTuple):
    """After each tick, the members go to the data's mean, and a `share` of the way to `spread`."""

    ensemble: Ensemble
    spread: Float[AnyArray, " r"]
    share: Float[AnyArray, ""]

    def prepare(self) -> "_Pinned":
        return self._replace(ensemble=self.ensemble.prepare())

    def advance(self, state: Herd, inputs: Push, dt: Any) -> Herd:
        def advance_one(member: Member, white: AnyArray) -> Member:
            return self.ensemble.advance(member, inputs._replace(white=white), dt)

        members = jax.vmap(advance_one)(state[0], inputs.white)
        return when(inputs.ends_tick, lambda herd: self._pin(herd[0]), (members, state[1]))

    def observe(self, state: Herd) -> Correction:
        return state[1]

    def _pin(self, members: Member) -> Herd:
        a = jax.vmap(self.ensemble.observe)(members)
        push = self.ensemble.perturbations.centre - a.mean(axis=0)
        growth = self.share * (self.spread / (a.std(axis=0) + 1e-300) - 1)
        changes = push + growth * (a - a.mean(axis=0))
        return jax.vmap(self.ensemble.move)(members, changes, None), jnp.stack([push, growth])


@eqx.filter_jit
def _march_pinned(pinned: _Pinned, herd: Herd, stretch: MemberDrive) -> tuple[Herd, Any]:
    pushes = Push.for_each_step(len(stretch.lengths), stretch.white.swapaxes(0, 1), None)
    return march(pinned, herd, stretch.lengths, pushes)
