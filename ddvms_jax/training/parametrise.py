"""What training may change: a closure's weights or ridge weights, a network, or any arrays."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from ddvms_jax.arrays import AnyArray, Weights
from ddvms_jax.closure.forms import CoupledForm
from ddvms_jax.closure.regression import factorise_form
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.network import NeuralClosure
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.term import Term
from ddvms_jax.dynamics.user_closure import UserClosure
from ddvms_jax.errors import InputError
from ddvms_jax.recipes.closures.choices import family_of, form_of
from ddvms_jax.reduction.problem import ReducedProblem, rates_of
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.solve.ridge import Factorisation, ridge_gains
from ddvms_jax.training.changes import with_model
from ddvms_jax.training.objective import WindowLoss

Flat = Float[AnyArray, " weights"]

# Made once, so that compilations which hold them are found again.
_map, _network_layers = attrgetter("map"), attrgetter("model.network.mlp.layers")
_network_module = attrgetter("model.network.module")


class Trainable(NamedTuple):
    """Weights to start from, and a function from weights to dynamics, which is a pytree."""

    initial: Flat
    build: Callable[[Flat], Simulator]

    @eqx.filter_jit
    def __call__(self, weights: Flat) -> Simulator:
        return self.build(weights)


@final
class _Regressions(eqx.Module):
    """Those of the large and of the small scales, with a ridge weight near each one's cut-off."""

    factorisations: list[Factorisation]
    ridges: Float[AnyArray, " 2"]
    is_large: Bool[AnyArray, "r 1"]
    constrain: Callable[[Weights], Weights] | None
    features: Features = eqx.field(static=True)

    def __init__(self, rom: FittedModel, problem: ReducedProblem, stiffen: float) -> None:
        choices, form = (rom.selection.large, rom.selection.small), form_of(rom.selection.large)
        self.factorisations = [factorise_form(form_of(choice), problem) for choice in choices]
        ridges = [
            (x.estimator.entries(x, problem)[0].tolerance / svd.values[0]) ** 2 if x else 1e-2
            for x, svd in zip(map(family_of, choices), self.factorisations, strict=True)
        ]
        least = 1e-10 if isinstance(form, CoupledForm) else 1e-18
        self.ridges = np.clip(stiffen * np.array(ridges), least, 1.0)
        self.is_large = np.arange(rom.r)[:, None] < (rom.selection.r1 or 0)
        self.features, self.constrain = form.features, None
        if isinstance(form, CoupledForm):
            rows = np.where(self.is_large[:, 0], *self.ridges)
            self.constrain = form.constraint(self.factorisations[0], rows)

    def close(self, equation: Any, weights: Weights) -> Equation:
        """The equation with these weights, moved to meet the form's constraint."""
        weights = weights if self.constrain is None else self.constrain(weights)
        return replace(equation, model=equation.model.with_weights(self.features, weights))


def closure_weights(rom: FittedModel, problem: ReducedProblem, rate_error: float) -> Trainable:
    """All weights of the closure's form, in units in which every direction matters alike."""
    # Directions that the data barely sees act far from linearly, so they get short steps.
    fits = _Regressions(rom, problem, stiffen=1e3)
    # A unit step changes the closure by `rate_error` at a typical snapshot.
    unit = rate_error * np.sqrt(len(problem.times))
    pairs = zip(fits.factorisations, fits.ridges, strict=True)
    whiteners = [unit * svd.covariance(ridge, 0.5).T for svd, ridge in pairs]
    build = jax.tree_util.Partial(_change_weights, rom.dynamics, fits, whiteners)
    return Trainable(np.zeros(rom.r * len(whiteners[0])), build)


def _change_weights(equation: Any, fits: _Regressions, whiteners: Any, steps: Flat) -> Equation:
    large, small = (steps.reshape(-1, len(whitener)) @ whitener for whitener in whiteners)
    change = jnp.where(fits.is_large, large, small)
    return fits.close(equation, equation.model.weights(fits.features) + change)


def ridge_weights(rom: FittedModel, problem: ReducedProblem, groups: int) -> Trainable:
    """The logarithm of a ridge weight for each group of modes. The SVD stays a constant."""
    fits = _Regressions(rom, problem, stiffen=1.0)
    group = np.arange(rom.r) * min(groups, rom.r) // rom.r
    logarithms = np.log(np.where(fits.is_large[:, 0], *fits.ridges))
    build = jax.tree_util.Partial(_solve_ridges, rom.dynamics, fits, group)
    return Trainable(np.bincount(group, logarithms) / np.bincount(group), build)


def _solve_ridges(
    equation: Any, fits: _Regressions, group: Int[AnyArray, " r"], logarithms: Flat
) -> Equation:
    ridges = jnp.exp(logarithms)[group, None]
    large, small = (
        (loads.T * ridge_gains(values, ridges * values[0] ** 2)) @ directions * scales
        for scales, values, directions, loads in fits.factorisations
    )
    return fits.close(equation, jnp.where(fits.is_large, large, small))


def network_weights(rom: FittedModel, problem: ReducedProblem, **shape: Any) -> Trainable:
    """The layers of a neural closure: the one that the model has, or a new one that is zero."""
    network = rom.model.network or NeuralClosure(*_typical_sizes(rom, problem), **shape)
    if not isinstance(network, NeuralClosure) or network.bounded != shape["bounded"]:
        raise InputError("The model has another kind of network. Refine the original model.")
    return _arrays(_with_network(rom, network), _network_layers)


def module_weights(
    rom: FittedModel, problem: ReducedProblem, module: Any, objective: WindowLoss
) -> list[Trainable]:
    """The arrays of a user's module: as it is, and in units in which its values are about 1."""
    sizes = tuple(np.sqrt(np.mean(x**2)) for x in _typical_sizes(rom, problem))
    if isinstance(earlier := rom.model.network, UserClosure):
        sizes = earlier.state_scale, earlier.rate_scale
    starts = []
    for state_scale, rate_scale in ((1.0, 1.0), sizes):
        closure = UserClosure(module, np.asarray(state_scale), np.asarray(rate_scale), rom.r)
        trainable = _arrays(_with_network(rom, closure), _network_module)
        # Random weights may spoil the model, so they shrink until it is nearly as good as before.
        trials = [trainable.initial * 0.5**halvings for halvings in range(20)]
        scores = np.array([objective.score(trainable(weights)) for weights in trials])
        enough = max(objective.value(objective.given.losses), scores.min()) + 1
        starts.append(trainable._replace(initial=trials[np.argmax(scores < enough)]))
    return starts


def map_weights(memory: Any) -> Trainable:
    """Our maps say which of their numbers a fit may change. Of any other, all arrays do."""
    if hasattr(memory.map, "free"):
        return Trainable(memory.map.free(), jax.tree_util.Partial(_set_free, memory))
    return _arrays(memory, _map)


def _set_free(memory: Any, weights: Flat) -> Simulator:
    return replace(memory, map=memory.map.with_free(weights))


def _arrays(dynamics: Simulator, where: Callable[[Any], Any]) -> Trainable:
    """All floating-point arrays in one part of the dynamics."""
    flat, _ = ravel_pytree(eqx.filter(where(dynamics), eqx.is_inexact_array))
    if not flat.size:
        raise InputError("These dynamics have nothing to train. Hold their weights in arrays.")
    initial = jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat
    return Trainable(initial.astype(float), jax.tree_util.Partial(_set_arrays, dynamics, where))


def _set_arrays(dynamics: Simulator, where: Callable[[Any], Any], weights: Flat) -> Simulator:
    arrays, rest = eqx.partition(where(dynamics), eqx.is_inexact_array)
    flat, unravel = ravel_pytree(arrays)
    if jnp.iscomplexobj(flat):
        weights = weights[: len(flat)] + 1j * weights[len(flat) :]
    return eqx.tree_at(
        where, dynamics, eqx.combine(unravel(jnp.asarray(weights, flat.dtype)), rest)
    )


def _with_network(rom: FittedModel, network: Term) -> Simulator:
    return with_model(rom, Model(rom.model.known, rom.model.fitted | {"network": network}))


def _typical_sizes(rom: FittedModel, problem: ReducedProblem) -> list[Float[np.ndarray, " r"]]:
    """Of each coefficient, and of what the model misses of its rate."""
    missed = np.vstack([run.rates - rates_of(rom.model.terms, run) for run in problem.runs])
    tables = (problem.coefficients, missed)
    return [np.sqrt(np.mean(table**2, axis=0)) + np.finfo(float).tiny for table in tables]
