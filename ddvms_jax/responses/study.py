"""What a model keeps of a design study: for its state and each output, how to answer."""

from dataclasses import dataclass
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.data.storable import Storable
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.responses.design import Design
from ddvms_jax.responses.doubt import Doubt
from ddvms_jax.responses.interface import Response


@final
@dataclass(frozen=True, eq=False)
class LeftOut(Storable, tag="LeftOut"):
    """The `errors` of some `runs`, in answers that did without them, over the runs' variation.

    `truths` and `guesses` are the means of their solutions. `worst` is the truth and the guess of
    the worst run, at its worst `time`. A new case should err as `expected`.
    """

    recipe: str
    runs: Int[np.ndarray, " folds"]
    errors: Float[np.ndarray, " folds"]
    truths: Float[np.ndarray, " folds"]
    guesses: Float[np.ndarray, " folds"]
    worst: Float[np.ndarray, "2 unknowns"]
    time: float
    expected: float


@final
class Answer(Storable, eqx.Module, tag="Answer"):
    """`form` has no modes. It gives a flat solution its shape."""

    response: Response
    form: Basis
    doubt: Doubt = eqx.field(static=True)
    tests: LeftOut = eqx.field(static=True)


@final
class Study(Storable, eqx.Module, tag="Study"):
    """The `answers` of the state are under "", and those of an output under its name.

    The first of each serves within the runs' times, and the last beyond them.
    """

    answers: dict[str, tuple[Answer, ...]]
    design: Design = eqx.field(static=True)

    @property
    def state(self) -> Answer:
        return self.answers[""][0]

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self.state.doubt.times

    @property
    def output_names(self) -> list[str]:
        return [name for name in self.answers if name]
