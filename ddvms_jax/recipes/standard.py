"""The usual closures of a Galerkin model. Each has a constant or two, which the search finds."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import on_host
from ddvms_jax.closure.estimator import Family
from ddvms_jax.closure.forms import Quadratic
from ddvms_jax.data import checks
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.standard import LeastSquares, Smagorinsky
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.dynamics.term import Term
from ddvms_jax.errors import InputError
from ddvms_jax.recipes.closures.menu import list_cheap
from ddvms_jax.recipes.closures.recipes import smoothing_of
from ddvms_jax.reduction.pace import pace
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.search.effort import stable_step
from ddvms_jax.search.options import Options
from ddvms_jax.search.recipe import Proposal, RankedRecipe, Runs
from ddvms_jax.search.search import CHEAP, Menu, Round, Search

Matrix = Float[np.ndarray, "r r"]

#: Damping rates and steps, over the data's own pace. Each is 1.5 times the last.
_STRENGTHS = np.geomspace(1e-3, 10, 24)
#: A filter divides the least smooth mode by one plus so much.
_WIDTHS = np.geomspace(1e-2, 100, 24)


class Ingredients(NamedTuple):
    """What a closure is made from. `diffusion` has a norm of 1, and `pace` is a rate."""

    problem: ReducedProblem
    galerkin: Operators
    diffusion: Matrix
    pace: float

    def make_filter(self, width: float) -> Matrix:
        return np.linalg.inv(np.eye(self.problem.r) + width * self.diffusion)

    def make_linear(self, matrix: Matrix) -> Operators:
        return replace(Operators.zeros(self.problem.r), linear=matrix)


@dataclass(frozen=True, eq=False, kw_only=True)
class StandardClosure(Menu):
    """With `closed`, a quadratic closure is fitted on top of it, to what it leaves of the rates."""

    closed: bool = False
    may_remember = False

    @abstractmethod
    def list_terms(self, given: Ingredients) -> Iterator[tuple[str, Term]]:
        """For each value of its constants, from weak to strong: their description, and its term."""

    def list_kinds(self) -> Sequence["StandardClosure"]:
        """Each gets a row of the table."""
        return [self]

    def project_stiffness(self, problem: ReducedProblem) -> Matrix | None:
        return None

    def propose(self, search: Search, round_: int) -> Round:
        problems = search.problems if round_ == CHEAP else ()
        return Round([Proposal(x, p) for p in problems for x in self._bind(p, search.options)])

    def list_first(self, problem: ReducedProblem) -> list["_Prepared"]:
        return self._bind(problem, Options())

    def _bind(self, problem: ReducedProblem, options: Options) -> list["_Prepared"]:
        if problem.learned:
            raise InputError(f"{self} closes a Galerkin model, so it needs the system. Give one.")
        stepper = as_stepper(options.stepper)
        scheme = Scheme(stepper, options.max_step or stable_step(problem, stepper))
        parts = scheme, pace(problem), _get_modes(problem), self.project_stiffness(problem)
        return [_Prepared(kind, *parts) for kind in self.list_kinds()]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Diffusive(StandardClosure):
    stiffness: Any = field(default=None, repr=False)

    def project_stiffness(self, problem: ReducedProblem) -> Matrix | None:
        """On all the modes, so that each fold can take its own from them."""
        if self.stiffness is None:
            linear = np.asarray(problem.wide_model.operators(_find_usual(problem)).linear)
            if not np.linalg.eigvalsh(-linear - linear.T)[-1] > 1e-10 * np.abs(linear).max():
                raise InputError(
                    f"{self} needs a diffusion, and the equation has none. Give stiffness=."
                )
            return None
        modes = np.asarray(_get_modes(problem))
        if np.shape(self.stiffness) != (len(modes),) * 2:
            raise InputError(
                f"stiffness has shape {np.shape(self.stiffness)}. Give a matrix of {len(modes)} "
                "rows and columns."
            )
        return checks.finite_array(modes.T @ (self.stiffness @ modes), "stiffness")


@final
@dataclass(frozen=True, eq=False)
class EddyViscosity(_Diffusive):
    """More diffusion, in place of what the left-out modes dissipate.

    Args:
        kind: "constant"; "modal", which grows in proportion to the mode's number; or
            "smagorinsky", which grows with the root mean square of the gradient. Default: each.
        stiffness: the matrix of the diffusion, dense or sparse. Default: the symmetric part of
            the equation's linear term.
        closed: whether a data-driven closure is fitted on top of it.
    """

    kind: str | None = None
    _KINDS = ("constant", "modal", "smagorinsky")

    def __post_init__(self) -> None:
        if self.kind is not None:
            checks.one_of(self.kind, "kind", self._KINDS)

    def list_kinds(self) -> list["EddyViscosity"]:
        return [self] if self.kind else [replace(self, kind=x) for x in self._KINDS]

    def list_terms(self, given: Ingredients) -> Iterator[tuple[str, Term]]:
        diffusion, a, r = given.diffusion, given.problem.coefficients, given.problem.r
        gradient = np.sqrt(np.mean(np.sum(a @ diffusion * a, axis=1))) or 1.0
        shares = np.arange(1, r + 1)[:, None] / r if self.kind == "modal" else 1
        for rate in given.pace * _STRENGTHS:
            term: Term = given.make_linear(-rate * shares * diffusion)
            if self.kind == "smagorinsky":
                term = Smagorinsky((rate / gradient) ** (2 / 3) * diffusion)
            yield f"damping at a rate of up to {rate:.3g}", term

    def __str__(self) -> str:
        return f"{self.kind or ''} eddy viscosity".strip()


@final
@dataclass(frozen=True, eq=False)
class Leray(_Diffusive):
    """The advecting state is smoothed, by a differential filter.

    If the system has no `bilinear` to say which state advects, each is smoothed in half of it.
    It takes `stiffness` and `closed` as `EddyViscosity` does.
    """

    def list_terms(self, given: Ingredients) -> Iterator[tuple[str, Term]]:
        quadratic = np.asarray(given.galerkin.quadratic)
        for width in _WIDTHS:
            change = np.einsum("ijk,jl->ilk", quadratic, given.make_filter(width)) - quadratic
            yield (
                f"a filter of strength {width:.3g}",
                replace(Operators.zeros(len(change)), quadratic=change),
            )

    def __str__(self) -> str:
        return "Leray"


@final
@dataclass(frozen=True, eq=False)
class TimeRelaxation(_Diffusive):
    """The state relaxes to its filtered self. It takes the arguments of `Leray`."""

    def list_terms(self, given: Ingredients) -> Iterator[tuple[str, Term]]:
        for rate in given.pace * _STRENGTHS[1::2]:
            for width in _WIDTHS[11::6]:
                rough = np.eye(given.problem.r) - given.make_filter(width)
                name = f"a rate of {rate:.3g}, with a filter of strength {width:.3g}"
                yield name, given.make_linear(-rate * rough)

    def __str__(self) -> str:
        return "time relaxation"


@final
@dataclass(frozen=True, eq=False)
class PetrovGalerkin(StandardClosure):
    """Least squares: the rate minimises the residual of a linearised backward Euler step.

    The length of that step is its constant. The residual is taken in the resolved and the spare
    modes, so no mesh is needed. With `closed`, a data-driven closure is fitted on top of it.
    """

    def list_terms(self, given: Ingredients) -> Iterator[tuple[str, Term]]:
        for step in _STRENGTHS / 10 / given.pace:
            yield f"a step of {step:.3g}", LeastSquares(given.problem.wide_model, np.array(step))

    def __str__(self) -> str:
        return "Petrov-Galerkin"


@final
@dataclass(frozen=True, eq=False)
class _Prepared(RankedRecipe):
    """A closure with what all folds share. Any `stiffness` is that of the `modes`."""

    closure: StandardClosure
    scheme: Scheme
    pace: float
    modes: Any
    stiffness: Matrix | None
    names: list[str] = field(default_factory=list)

    def fit(self, runs: Runs) -> list[Simulator]:
        problem = runs.problem
        if "standard" in (known := problem.wide_model.known):  # from a model that is fitted again
            without = {name: term for name, term in known.items() if name != "standard"}
            problem = replace(problem, wide_model=Model(without, {}).unclosed())
        names, terms = zip(*self.closure.list_terms(self._gather(problem)), strict=True)
        if self.closure.closed:
            return self._close(problem, terms)
        self.names[:] = names
        galerkin = problem.galerkin
        models = [
            galerkin.with_closure(x)
            if isinstance(x, Operators)
            else Model(galerkin.known, galerkin.fitted | {"standard": x})
            for x in terms
        ]
        smoothing = smoothing_of(models[len(models) // 2], problem, self.scheme)
        return [Equation(model, self.scheme, smoothing) for model in models]

    def size(self, index: int, problem: ReducedProblem) -> tuple[int, ...]:
        """Richer than the Galerkin model, and if not closed, simpler than any fitted closure."""
        return (0, 0, 2, 1) if self.closure.closed else (0, 0, 0, 1)

    def describe(self, index: int) -> str:
        return (
            f"{self}, candidate {index}" if self.closure.closed else f"{self}: {self.names[index]}"
        )

    def __str__(self) -> str:
        return f"{self.closure}{', closed by data' * self.closure.closed}"

    def _gather(self, problem: ReducedProblem) -> Ingredients:
        galerkin = on_host(problem.galerkin.operators(_find_usual(problem)))
        if self.stiffness is None:
            matrix = -np.asarray(galerkin.linear)
        else:
            matrix = (to_fold := self._express_modes(problem)).T @ self.stiffness @ to_fold
        # The leading modes alone may have no diffusion. The closure then adds nothing at that r.
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        diffusion = vectors * (values.clip(0) / (values.max(initial=0) or 1)) @ vectors.T
        return Ingredients(problem, galerkin, diffusion, self.pace)

    def _express_modes(self, problem: ReducedProblem) -> Float[np.ndarray, "modes r"]:
        """Its modes as combinations of ours. A fold's are given so, and any others are ours."""
        theirs, ours = (np.asarray(x)[:, : problem.r] for x in (_get_modes(problem), self.modes))
        is_ours = theirs.shape == ours.shape and np.allclose(theirs, ours)
        return np.eye(self.modes.shape[1], problem.r) if is_ours else theirs

    def _close(self, problem: ReducedProblem, terms: Sequence[Term]) -> list[Simulator]:
        """On the term that leaves the least of the closure's targets."""
        a, targets = problem.coefficients, problem.targets
        best = min(terms, key=lambda x: np.linalg.norm(targets - x.rates(a, problem.drive)))
        known = problem.galerkin.known | {"standard": best}
        runs = tuple(replace(x, rates=x.rates[:, : problem.r]) for x in problem.wide_runs)
        extended = replace(problem, wide_runs=runs, wide_model=Model(known, {}).unclosed())
        family, (stepper, max_step) = Family(Quadratic(constant=True, normalize=True)), self.scheme
        options = Options(closure="2s", families=family, stepper=stepper, max_step=max_step)
        return list(list_cheap(extended, options)[-1].fit(Runs(extended)))


def _get_modes(problem: ReducedProblem) -> Any:
    """With the spare ones."""
    return np.eye(problem.width) if problem.wide_basis is None else problem.wide_basis.wide_modes


def _find_usual(problem: ReducedProblem) -> Float[np.ndarray, " parameters"] | None:
    parameters = problem.drive.parameters
    return None if parameters is None else np.mean(parameters, axis=0)
