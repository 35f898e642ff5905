"""A readout for each output, chosen on the model's own back-tests."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ddvms_jax.dynamics.driven import Factors, Product
from ddvms_jax.dynamics.monomials import Monomials
from ddvms_jax.reduction.problem import ReducedProblem, Run, drive_of
from ddvms_jax.rom.output import Output
from ddvms_jax.search.backtest import BackTest
from ddvms_jax.selection.readouts import (
    KINDS,
    Kind,
    ReadoutRecipe,
    Sample,
    choose_readout,
    polynomial,
)


def output_recipes(tests: Sequence[BackTest], factors: Sequence[Factors]) -> list[ReadoutRecipe]:
    return [
        choose_readout(tests, partial(_sample, columns=output.columns), _kinds(factors))
        for output in tests[0].problem.outputs
    ]


def fit_outputs(problem: ReducedProblem, recipes: Sequence[ReadoutRecipe]) -> dict[str, Output]:
    outputs = {}
    for output, recipe in zip(problem.outputs, recipes, strict=True):
        basis = replace(output.basis, wide_duals=np.empty((0, output.basis.r)))
        outputs[output.name] = Output(basis, recipe.fit(problem))
    return outputs


def _sample(runs: Sequence[Run], r: int, columns: slice) -> Sample:
    states = np.vstack([run.placed().coefficients[:, :r] for run in runs])
    return Sample(
        states, np.vstack([np.asarray(run.outputs)[:, columns] for run in runs]), drive_of(runs)
    )


def _kinds(factors: Sequence[Factors]) -> list[Kind]:
    """Those that also take the inputs or the parameters come last, and so must earn it."""
    linear, products = Monomials(0, 1), Monomials(2, 2, leading=12)
    driven = [[Product(x, block) for x in factors] for block in (Monomials(0, 0), linear)]
    blocks = [
        [linear, *extra, *chosen] for extra in ([], [products]) for chosen in driven if chosen
    ]
    return [*KINDS, *(partial(polynomial, chosen) for chosen in blocks)]
