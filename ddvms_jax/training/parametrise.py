"""What training may change: the closure's weights, its ridge weights, or a network beside it."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import AnyArray, Weights
from ddvms_jax.closure.estimator import factorised
from ddvms_jax.closure.forms import CoupledForm
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.network import NeuralClosure
from ddvms_jax.errors import InputError
from ddvms_jax.recipes.closures.choices import form_of
from ddvms_jax.reduction.problem import ReducedProblem, rates_of
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.solve.ridge import Factorisation


@dataclass(frozen=True)
class Scale:
    """One scale's factorisation, and the ridge weight that matches its chosen cut-off."""

    rows: slice
    factorisation: Factorisation
    ridge: float


class Parametrisation(eqx.Module):
    """A map from trainable parameters to a model. `initial` is where training starts."""

    initial: eqx.AbstractVar[Any]

    @abstractmethod
    def __call__(self, parameters: Any) -> Model: ...


@final
class Whitened(Parametrisation):
    """All weights of the closure's form, in units in which every direction matters alike."""

    initial: Weights
    model: Model
    whiteners: list[Float[AnyArray, "features features"]]
    constrain: Callable[[Weights], Weights]
    split: int = eqx.field(static=True)
    features: Features = eqx.field(static=True)

    def __init__(self, rom: FittedModel, problem: ReducedProblem, rate_error: float) -> None:
        # Directions that the data barely sees act far from linearly, so they get short steps.
        scales, self.constrain = _scales(rom, problem, stiffen=1e3)
        # A unit step changes the closure by `rate_error` at a typical snapshot.
        unit = rate_error * np.sqrt(len(problem.times))
        self.whiteners = [unit * s.factorisation.covariance(s.ridge, 0.5).T for s in scales]
        self.model, self.split = rom.model, scales[0].rows.stop
        self.features = form_of(rom.selection.large).features
        self.initial = np.zeros((rom.r, len(self.whiteners[0])))

    def __call__(self, parameters: Weights) -> Model:
        large, small = parameters[: self.split], parameters[self.split :]
        change = jnp.vstack([large @ self.whiteners[0], small @ self.whiteners[1]])
        weights = self.constrain(self.model.weights(self.features) + change)
        return self.model.with_weights(self.features, weights)


@final
class RidgeWeights(Parametrisation):
    """A log ridge weight for each group of modes. The SVD stays out of the gradient."""

    initial: Float[AnyArray, " groups"]
    model: Model
    group: Int[AnyArray, " r"]
    factors: list[tuple[AnyArray, AnyArray, AnyArray]]
    constrain: Callable[[Weights], Weights]
    features: Features = eqx.field(static=True)

    def __init__(self, rom: FittedModel, problem: ReducedProblem, groups: int) -> None:
        self.features = form_of(rom.selection.large).features
        scales, self.constrain = _scales(rom, problem, stiffen=1.0)
        self.model, self.group = rom.model, np.arange(rom.r) * groups // rom.r
        logarithms = np.log(_row_ridges(scales))
        self.initial = np.bincount(self.group, logarithms) / np.bincount(self.group)
        self.factors = []
        for scale in scales:
            svd = scale.factorisation
            directions = svd.directions * svd.scales
            self.factors.append((svd.singular_values, svd.loads.T[scale.rows], directions))

    def __call__(self, parameters: Float[AnyArray, " groups"]) -> Model:
        ridges = jnp.split(jnp.exp(parameters)[self.group, None], [len(self.factors[0][1])])
        parts = [
            (loads * values / (values**2 + ridge * values[0] ** 2)) @ directions
            for (values, loads, directions), ridge in zip(self.factors, ridges, strict=True)
        ]
        return self.model.with_weights(self.features, self.constrain(jnp.vstack(parts)))


@final
class Network(Parametrisation):
    """The layers of a neural closure: the model's own, or a new one that starts at zero."""

    initial: Any
    model: Model

    def __init__(self, rom: FittedModel, problem: ReducedProblem, **shape: Any) -> None:
        network = rom.model.network
        if network is None:
            a = problem.coefficients
            missed = np.vstack([x.rates - rates_of(rom.model.terms, x) for x in problem.runs])
            sizes = (np.sqrt(np.mean(x**2, axis=0)) + np.finfo(float).tiny for x in (a, missed))
            network = NeuralClosure(*sizes, **shape)
        elif network.bounded != shape["bounded"]:
            raise InputError("The model has the other kind of network. Refine the original model.")
        self.model, self.initial = (
            Model(rom.model.known, rom.model.fitted | {"network": network}),
            network.mlp.layers,
        )

    def __call__(self, parameters: Any) -> Model:
        return eqx.tree_at(lambda model: model.network.mlp.layers, self.model, parameters)


def _scales(
    rom: FittedModel, problem: ReducedProblem, stiffen: float
) -> tuple[list[Scale], Callable[[Weights], Weights]]:
    """The large and the small scales, and the map that keeps the form's constraint."""
    selection = rom.selection
    split, scales = selection.r1 or 0, []
    for rows, choice in (
        (slice(0, split), selection.large),
        (slice(split, rom.r), selection.small),
    ):
        svd = factorised(form_of(choice), problem)
        ridge = 1e-2 if choice is None else (choice.tolerance / svd.singular_values[0]) ** 2
        scales.append(Scale(rows, svd, float(np.clip(stiffen * ridge, 1e-18, 1.0))))
    form = form_of(selection.large)
    if not isinstance(form, CoupledForm):
        return scales, jax.tree_util.Partial(_unchanged)
    scales = [replace(scale, ridge=max(scale.ridge, 1e-10)) for scale in scales]
    return scales, form.constraint(scales[0].factorisation, _row_ridges(scales))


def _row_ridges(scales: list[Scale]) -> Float[np.ndarray, " r"]:
    return np.concatenate([np.full(s.rows.stop - s.rows.start, s.ridge) for s in scales])


def _unchanged(weights: Weights) -> Weights:
    return weights
