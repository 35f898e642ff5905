"""What a model was trained on, what the search tried, and why the winner won."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from jaxtyping import Float, Int


class Status(IntEnum):
    #: Scored in full, and bounded.
    FINISHED = 0
    #: Dropped once it could not win. Its error on record is a lower bound.
    PRUNED = 1
    #: Passed the norm limit while being scored.
    DIVERGED = 2
    #: Scored well enough, but passed the norm limit before the horizon.
    UNBOUNDED = 3


@dataclass(frozen=True)
class Training:
    """The first training run's window, mean spacing and first state, and the largest |a| of all."""

    start: float
    stop: float
    spacing: float
    first_coefficients: tuple[float, ...]
    largest_norm: float


@dataclass(frozen=True)
class Choice:
    """The form and the regularisation of one scale. `form` is a class name.

    `tolerance` is the singular value at which the regulariser cuts off.
    """

    form: str
    label: str
    constant: bool
    normalize: bool
    parameter: str
    value: float
    tolerance: float

    def __str__(self) -> str:
        constant = " with a constant" if self.constant else ""
        return f"{self.label}{constant}, {self.parameter} {self.value:.3g}"


@dataclass(frozen=True, eq=False)
class Candidates:
    """One row for each candidate. `large` and `small` index `choices`, where None is no closure.

    `r1` is 0 for two-scale candidates, and `status` holds `Status` values.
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
class Selection:
    """`closure` is what was asked for. `r1` is None unless a three-scale candidate won.

    `error` and `galerkin_error` are values of `score`, and are inf for a model that diverged.
    `horizon` is None if boundedness was not checked.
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

    def describe(self) -> str:
        if self.large is None:
            return "none (the Galerkin model)"
        if self.r1 is None:
            return str(self.large)
        first = "first mode" if self.r1 == 1 else f"first {self.r1} modes"
        return f"{first}: {self.large}; the rest: {self.small}"

    def rows(self) -> list[tuple[str, str]]:
        """Labelled lines for people."""
        errors = format_error(self.error)
        if self.galerkin_error is not None:
            errors += f" (Galerkin: {format_error(self.galerkin_error)})"
        bounded = "not checked"
        if self.horizon is not None:
            verdict = "yes" if self.acceptable else "NO"
            bounded = (
                f"{verdict}: |a| <= {self.norm_limit:.3g} checked up to t = {self.horizon:g}, "
                "from perturbed starts too"
            )
        counts = ", ".join(f"{n:,} {name}" for name, n in self.candidates.counts().items() if n)
        extent = "exhaustive" if self.exhaustive else "budgeted, not exhaustive"
        return [
            ("closure", self.describe()),
            ("score", f"{self.score} ({self.selected_on} data)"),
            ("error", errors),
            ("bounded", bounded),
            ("search", f"{len(self.candidates):,} candidates, {extent}: {counts}"),
            *(("note", note) for note in self.notes),
        ]


def format_error(error: float | None) -> str:
    return "diverged" if error is None or not np.isfinite(error) else f"{error:.3e}"
