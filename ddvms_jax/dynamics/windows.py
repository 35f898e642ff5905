"""Forecasts to be made and judged: the one form of held-back data."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stepping import Steps, spline


class Windows(NamedTuple):
    """Each forecast is shown one of the `pasts`, which also holds its parameters.

    Its future starts with the last sample of that past, and holds the inputs and the truth.
    """

    pasts: Sequence[History]
    futures: Sequence[History]

    def by_parameters(self) -> Iterator["Windows"]:
        """In their order, in groups that share their parameters."""
        pairs = zip(self.pasts, self.futures, strict=True)
        for _, group in groupby(pairs, lambda pair: np.asarray(pair[0].parameters).tolist()):
            yield Windows(*zip(*group, strict=True))


class Batch(NamedTuple):
    """Windows as arrays, for dynamics that sample and step in one way.

    Shorter forecasts are padded with steps of length zero.
    """

    starts: Float[AnyArray, "windows length columns"]
    parameters: Float[AnyArray, "windows parameters"] | None
    lengths: Float[AnyArray, "windows steps"]
    inputs: Float[AnyArray, "windows steps 3 inputs"] | None

    @classmethod
    def of(cls, dynamics: Simulator, windows: Windows) -> tuple[Self, list[Steps]]:
        """With the steps of each window, which lead from its path to its times."""
        starts: list[AnyArray] = []
        needs = dynamics.needs
        for pasts, _ in windows.by_parameters():
            driven = dynamics.at(pasts[0].parameters)
            starts += map(driven.window, driven.recall(pasts))
        r = windows.pasts[0].coefficients.shape[1]
        plans = [dynamics.plan_steps(future.times, r) for future in windows.futures]
        lengths = np.zeros((len(plans), max(len(steps.lengths) for steps in plans)))
        inputs = np.zeros((*lengths.shape, 3, needs.inputs))
        for index, (future, steps) in enumerate(zip(windows.futures, plans, strict=True)):
            lengths[index, : len(steps.lengths)] = steps.lengths
            if needs.inputs and future.inputs is not None:
                curve = spline(future.times, future.inputs)
                inputs[index, : len(steps.lengths)] = curve(steps.sample_times())
        parameters = np.array([x.parameters for x in windows.pasts]) if needs.parameters else None
        return cls(np.array(starts), parameters, lengths, inputs if needs.inputs else None), plans
