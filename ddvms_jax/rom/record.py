"""What a model was trained on, what the search tried, and why the winner won."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.arrays import is_traced
from ddvms_jax.data.dates import Epoch
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.features import Block
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.table import COORDINATES, ENSEMBLES, STATE, Table


class Status(IntEnum):
    #: Scored in full, and bounded. Behind the leader, only unmoved starts count.
    FINISHED = 0
    #: Dropped once it could not win. Its error on record is a lower bound.
    PRUNED = 1
    #: Passed the norm limit while being scored.
    DIVERGED = 2
    #: Scored well enough, but passed the norm limit before the horizon.
    UNBOUNDED = 3


@dataclass(frozen=True)
class Training(Storable, tag="Training"):
    """The first training run's window, mean spacing and first state, and the largest |a| of all.

    `input_order` is that of the curve through sampled inputs. Predictions use the same curve.
    """

    start: float
    stop: float
    spacing: float
    first_coefficients: tuple[float, ...]
    largest_norm: float
    input_order: int = 6
    input_names: tuple[str, ...] = ()
    epoch: Epoch | None = None
    parameter_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, problem: ReducedProblem) -> Self:
        first, last = problem.runs[0], next(run for run in problem.runs if not run.pauses)
        window = float(first.times[0]), float(last.times[-1]), float(np.diff(first.times).mean())
        start = tuple(first.coefficients[0].tolist())
        return cls(
            *window,
            start,
            problem.peak,
            input_names=problem.input_names,
            epoch=first.epoch,
            parameter_names=problem.parameter_names,
        )


@dataclass(frozen=True, eq=False)
class Ending(Storable, tag="Ending"):
    """Where a run ends. `coefficients` is the model's own estimate of the state there.

    A model with memory also keeps the `past` that it starts from, as the parts of a `History`.
    `noise_left` is the share of a sample's noise that is still in those.
    """

    time: float
    coefficients: Float[np.ndarray, " r"]
    parameters: Float[np.ndarray, " parameters"] | None
    inputs: Float[np.ndarray, " inputs"] | None
    past: tuple[Any, ...] | None = None
    noise_left: float = 1.0
    epoch: Epoch | None = None

    @classmethod
    def of(
        cls,
        dynamics: Simulator,
        history: History,
        parameters: Float[np.ndarray, " parameters"] | None,
        epoch: Epoch | None,
    ) -> Self:
        recalled = dynamics.recall([history])[0]
        times, a, inputs, _ = jax.tree.map(lambda x: x if is_traced(x) else np.array(x), recalled)
        past = (times - times[-1], a, inputs) if len(times) > 1 else None
        last = None if inputs is None else inputs[-1]
        return cls(
            float(times[-1]), a[-1], parameters, last, past, dynamics.noise_left(history), epoch
        )

    @property
    def history(self) -> History:
        return History(*self.past) if self.past else History.of_one(self.coefficients, self.inputs)


@dataclass(frozen=True)
class Choice(Storable, tag="Choice"):
    """The form and the regularisation of one scale. `form` is a class name.

    `tolerance` is the singular value at which the regulariser cuts off. `estimator` is empty for
    the paper's regression on rates. `method` is the estimator's class name and its settings.
    """

    form: str
    label: str
    constant: bool
    normalize: bool
    parameter: str
    value: float
    tolerance: float
    estimator: str = ""
    blocks: tuple[Block, ...] = ()
    method: tuple[str, tuple[tuple[str, Any], ...]] = ("Regression", ())

    def __str__(self) -> str:
        terms = f"{self.label} terms" + " and a constant" * self.constant
        terms += "".join(f", plus {block.label}" for block in self.blocks)
        how = self.estimator or "fitted to the rates"
        return f"{terms}, {how}, with {self.parameter} {self.value:.3g}"


@dataclass(frozen=True)
class Starts(Storable, tag="Starts"):
    """The moved starts of the boundedness check. Their sizes are fractions of |a|."""

    count: int
    places: int
    smallest: float
    largest: float
    room: float


@dataclass(frozen=True, eq=False)
class Candidates(Storable, tag="Candidates"):
    """One row for each candidate. `large` and `small` index `choices`, where None is no closure.

    `error` is on the first of the table's folds. `r1` is 0 for two-scale candidates, and
    `status` holds `Status` values.
    """

    choices: tuple[Choice | None, ...]
    r1: Int[np.ndarray, " candidates"]
    large: Int[np.ndarray, " candidates"]
    small: Int[np.ndarray, " candidates"]
    error: Float[np.ndarray, " candidates"]
    status: Int[np.ndarray, " candidates"]

    def __len__(self) -> int:
        return len(self.error)

    def counts(self) -> dict[str, int]:
        return {status.name.lower(): int(np.sum(self.status == status)) for status in Status}


@dataclass(frozen=True, eq=False)
class Selection(Storable, tag="Selection"):
    """`closure` is what was asked for. `r1` is None unless a three-scale candidate won.

    `error` and `galerkin_error` are values of `score`, and are inf for a model that diverged.
    `horizon` is None if boundedness was not checked. The `candidates` are closures. If another kind
    of model won, `description` says which. `growth` is the rate at which the data
    itself grows, which the check allowed for. A file does not keep the `recipe` that
    won, nor the `index` of its candidate.
    """

    closure: str
    r1: int | None
    large: Choice | None
    small: Choice | None
    score: str
    selected_on: str
    error: float
    galerkin_error: float | None
    horizon: float | None
    norm_limit: float
    acceptable: bool
    exhaustive: bool
    notes: tuple[str, ...]
    candidates: Candidates = field(repr=False)
    starts: Starts | None = None
    table: Table = field(default=Table(), repr=False)
    description: str = ""
    growth: float = 0.0
    recipe: Any = field(default=None, repr=False)
    index: int | None = field(default=None, repr=False)

    def stored(self) -> dict[str, Any]:
        return {key: x for key, x in super().stored().items() if key not in ("recipe", "index")}

    @classmethod
    def from_stored(cls, parts: dict[str, Any]) -> Self:
        # Up to version 4, the only other kind was a model with memory.
        if memory := parts.pop("memory", ""):
            parts["description"] = f"memory: {memory}"
        return cls(**parts)

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))

    def describe(self) -> str:
        if self.description:
            return self.description
        if self.large is None:
            return "none (the Galerkin model)"
        if self.r1 is None:
            return str(self.large)
        first = "first mode" if self.r1 == 1 else f"first {self.r1} modes"
        return f"for the {first}: {self.large}. For the rest: {self.small}"

    def rows(self) -> list[tuple[str, str]]:
        """Labelled lines for people."""
        fitted = "closure" if self.galerkin_error is not None else "terms"
        return [
            ("recipe", self.description.removeprefix("memory: "))
            if self.description
            else (fitted, self.describe()),
            ("score", self._score()),
            ("bounded", self._boundedness()),
            ("search", self._search()),
            *(("note", note) for note in self.notes),
        ]

    def _score(self) -> str:
        """It is not called an error, since it is not the error that a forecast will have."""
        value, *galerkin = (
            f"{x:.3g}" if np.isfinite(x) else "a blow-up"
            for x in (self.error, self.galerkin_error)
            if x is not None
        )
        value += "".join(f" (Galerkin: {x})" for x in galerkin)
        test = ", of test data" * (self.selected_on == "test")
        return f"{value}, in the data's units. It only ranks candidates: the {self.score}{test}"

    def _boundedness(self) -> str:
        if self.horizon is None:
            return "not checked"
        moved = "from those moved by 0.1 %"
        if (starts := self.starts) is not None:
            sizes = f"{100 * starts.smallest:.2g} % to {100 * starts.largest:.2g} %"
            moved = f"from {starts.count} starts moved by {sizes}"
        growth = f". The data grows at the rate {self.growth:.2g}, and so may the model"
        return (
            f"{'yes' if self.acceptable else 'NO'}: checked up to t = {self.horizon:g}, from both "
            f"ends of the data and {moved}{growth * bool(self.growth)}"
        )

    def _search(self) -> str:
        if self.description:
            tried = len(
                {
                    (row.r, row.recipe)
                    for row in self.table
                    if row.measure not in (STATE, ENSEMBLES, COORDINATES)
                }
            )
            closures = (
                f", among them {len(self.candidates):,} closures" if len(self.candidates) else ""
            )
            return f"{tried} {'recipe' if tried == 1 else 'recipes'}{closures}"
        counts = self.candidates.counts()
        fates = {
            "ran to the end": counts["finished"],
            "stopped once they could not win": counts["pruned"],
            "blew up": counts["diverged"] + counts["unbounded"],
        }
        listed = ", ".join(f"{count:,} {fate}" for fate, count in fates.items() if count)
        untried = ". The search had a budget, and is not exhaustive" * (not self.exhaustive)
        return f"{len(self.candidates):,} candidates: {listed}{untried}"


def format_error(error: float | None) -> str:
    return "diverged" if error is None or not np.isfinite(error) else f"{error:.3e}"
