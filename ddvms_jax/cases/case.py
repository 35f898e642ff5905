"""What describes one of the paper's studies."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ddvms_jax.cases.reduced import ReducedData
from ddvms_jax.closure.estimator import Family
from ddvms_jax.closure.forms import Quadratic
from ddvms_jax.closure.regularisers import TruncatedSVD
from ddvms_jax.data import checks
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import DivergenceError, InputError
from ddvms_jax.front import ROM
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.report.page import Picture
from ddvms_jax.report.results import Measurement
from ddvms_jax.rom.paths import integrate_checked
from ddvms_jax.search.scores import Score, TrajectoryError
from ddvms_jax.snapshots import Snapshots

Window = tuple[float, float]
Paths = Mapping[str, np.ndarray]

PAPER_FAMILY = Family(Quadratic(), TruncatedSVD())
_MAX_SNAPSHOTS = 10**6


@dataclass(frozen=True)
class RunSettings:
    """A solver run: snapshots every `spacing` from `start` to `until`."""

    case: str
    resolution: int
    start: float
    until: float
    spacing: float
    precision: str = "float64"

    @property
    def times(self) -> np.ndarray:
        checks.finite_array([self.start, self.until], "the start and the end")
        count = round((self.until - self.start) / checks.positive_number(self.spacing, "spacing"))
        if self.start < 0 or not 1 <= count < _MAX_SNAPSHOTS:
            raise InputError(
                f"Cannot record from t = {self.start:g} to {self.until:g} every {self.spacing:g}. "
                f"Give 0 <= --start < --until, for fewer than {_MAX_SNAPSHOTS:,} snapshots."
            )
        return self.start + self.spacing * np.arange(count + 1)


@dataclass(frozen=True)
class Regime:
    """The basis and the default closure use `training`. The paper's closure uses `paper_fit`."""

    training: Window
    test: Window
    paper_fit: Window


@contextmanager
def solver_errors() -> Iterator[None]:
    """The solvers know nothing of the library, and report bad settings as ValueError."""
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from error


class Case(ABC):
    name: str
    title: str
    settings: RunSettings
    regimes: Mapping[str, Regime]
    ranks: tuple[int, ...]
    #: What the error means, and what was assumed where the paper is silent.
    description: tuple[str, ...]
    center = False
    norm: Literal["rms", "mean"] = "mean"
    #: The paper takes every `stride`-th snapshot, and its targets from `d = depth * r` modes.
    stride = 1
    depth: int | None = None
    default_stepper: str
    paper_stepper: str
    #: False if the solver is so quick that no reduced data is shipped.
    bundled = True
    #: Up to this r, the report can afford to search again without pruning, for whole curves.
    unpruned_up_to = 25
    precisions: tuple[str, ...] = ("float64",)
    fixed_tolerances: tuple[tuple[str, float], ...] = ()
    paper_families: tuple[Family, ...] = (PAPER_FAMILY,)

    @abstractmethod
    def solver(self, settings: RunSettings, mesh: Mesh | None = None) -> tuple[Any, Mesh]:
        """The full-order solver and its mesh. `mesh` is that of a stored run."""

    def simulation(self, settings: RunSettings) -> tuple[Any, Mesh]:
        """What `ddvms simulate` records, and its mesh."""
        return self.solver(settings)

    @abstractmethod
    def extras(self, solver: Any, snapshots: Snapshots, basis: Basis) -> dict[str, np.ndarray]:
        """The small arrays that the figures, the scores and `measure` need."""

    @abstractmethod
    def pictures(self, data: ReducedData, times: np.ndarray, paths: Paths) -> Iterator[Picture]:
        """The case's own figures, from each model's coefficients."""

    def regime(self, name: str) -> Regime:
        checks.one_of(name, f"The regime for {self.name}", self.regimes)
        return self.regimes[name]

    def default_score(self, data: ReducedData, r: int) -> Score | None:
        """None leaves the score to the default rule."""
        return None

    def paper_score(self, data: ReducedData, test: ReducedProblem) -> Score:
        return TrajectoryError(self.norm, test)

    def paper_options(self, r: int) -> dict[str, Any]:
        return {}

    def measure(self, data: ReducedData, test: ReducedProblem, rom: ROM) -> Measurement:
        try:
            path = integrate_checked(rom, test.coefficients[0], test.times)
        except DivergenceError:
            return Measurement(error=None)
        errors = np.linalg.norm(path - test.coefficients, axis=1)
        average = np.sqrt(np.mean(errors**2)) if self.norm == "rms" else errors.mean()
        return Measurement(error=float(average))
