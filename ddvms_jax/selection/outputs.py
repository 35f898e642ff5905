"""A readout for each output, chosen on the model's own rehearsed path."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ddvms_jax.dynamics.driven import Factors, Product
from ddvms_jax.dynamics.monomials import Monomials
from ddvms_jax.reduction.noise import noise_variances
from ddvms_jax.reduction.problem import ReducedProblem, Run, drive_of
from ddvms_jax.rom.readout import Output
from ddvms_jax.selection.readouts import KINDS, Kind, Sample, choose_recipe, polynomial
from ddvms_jax.selection.rehearsal import Rehearsal


def fit_outputs(
    problem: ReducedProblem, rehearsal: Rehearsal | None, factors: Sequence[Factors]
) -> dict[str, Output]:
    """With too little data for a rehearsal, the training data stands in for it."""
    outputs = {}
    for output in problem.outputs:
        sample = partial(_sample, r=problem.r, columns=output.columns)
        whole = seen = held_back = sample(problem.wide_runs)
        if rehearsal is not None:
            seen = sample(rehearsal.known.wide_runs)
            held_back = sample(rehearsal.tails)._replace(states=np.vstack(rehearsal.paths))
        noise = [noise_variances(x.times, sample([x]).values).sum() for x in problem.wide_runs]
        recipe = choose_recipe(
            seen, held_back, _kinds(factors), np.mean(noise) * problem.noise.any()
        )
        basis = replace(output.basis, wide_duals=np.empty((0, output.basis.r)))
        outputs[output.name] = Output(basis, recipe.fit(whole))
    return outputs


def _sample(runs: Sequence[Run], r: int, columns: slice) -> Sample:
    states = np.vstack([run.coefficients[:, :r] for run in runs])
    return Sample(
        states, np.vstack([np.asarray(run.outputs)[:, columns] for run in runs]), drive_of(runs)
    )


def _kinds(factors: Sequence[Factors]) -> list[Kind]:
    """Those that also take the inputs or the parameters come last, and so must earn it."""
    linear, products = Monomials(0, 1), Monomials(2, 2, leading=12)
    driven = [[Product(x, block) for x in factors] for block in (Monomials(0, 0), linear)]
    blocks = [[linear, *extra, *own] for extra in ([], [products]) for own in driven if own]
    return [*KINDS, *(partial(polynomial, own) for own in blocks)]
