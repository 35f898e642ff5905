"""Fit and measure a case's models, under the paper's protocol or the default one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddvms_jax.cases.case import PAPER_FAMILY, Case
from ddvms_jax.cases.published import published_errors
from ddvms_jax.cases.reduced import ReducedData
from ddvms_jax.closure.estimator import Family
from ddvms_jax.closure.regularisers import TruncatedSVD
from ddvms_jax.front import ROM
from ddvms_jax.progress import progress_bar
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.report.results import Result
from ddvms_jax.search.execution import Execution
from ddvms_jax.search.options import CLOSURES, Options
from ddvms_jax.selection.choose import choose
from ddvms_jax.training.calibration import calibrate_if_asked
from ddvms_jax.training.refine import refine

PROTOCOLS = ("default", "paper")

Models = dict[str, ROM]

_MODELS = ("galerkin", "2s", "3s")


def select_in_turn(problem: ReducedProblem, **options: Any) -> list[ROM]:
    """The Galerkin model, the best 2S one, and what `select` would return. They share fits."""
    asked = Options.of(**options)
    closures = CLOSURES[: CLOSURES.index(asked.closure) + 1]
    roms = [choose([problem], replace(asked, closure=x))[0].fit() for x in closures]
    return list(map(ROM.of, [*roms[:-1], calibrate_if_asked(roms[-1], problem, asked)]))


@dataclass(frozen=True, eq=False)
class Study:
    case: Case
    data: ReducedData
    regime: str
    protocol: str

    def training(self, r: int) -> ReducedProblem:
        if self.protocol == "default":
            return self.data.training(r)
        return self.data.paper_training(r).between(*self.case.regimes[self.regime].paper_fit)

    def test(self, r: int) -> ReducedProblem:
        return self.data.test(r, self.case.regimes[self.regime].test)

    def options(self, r: int) -> dict[str, Any]:
        """The default protocol passes only what describes the problem, and no test data."""
        case = self.case
        if self.protocol == "default":
            horizon, score = case.regimes[self.regime].test[1], case.default_score(self.data, r)
            return {"stepper": case.default_stepper, "horizon": horizon, "score": score}
        score = case.paper_score(self.data, self.test(r))
        shared = {"stepper": case.paper_stepper, "score": score, "bounded": False}
        return shared | {"max_step": self.data.settings["spacing"]} | case.paper_options(r)

    def run(self, ranks: Sequence[int], refined: bool) -> tuple[list[Result], dict[int, Models]]:
        problems = {r: self.training(r) for r in ranks}
        results, models = [], {}
        with progress_bar(self.case.name, len(ranks)) as advance:
            for r, problem in problems.items():
                models[r], rows = self._fit(problem)
                if refined:
                    rom = models[r]["refined"] = ROM.of(refine(models[r]["3s"], problem))
                    rows.append(
                        replace(self._result("refined", rom), closure=rom.selection.notes[-1])
                    )
                results += rows
                advance(1)
        return results, models

    def fixed_tolerances(self, ranks: Sequence[int]) -> list[Result]:
        """The paper's tables in which one scale keeps the two-scale model's tolerance."""
        results = []
        studies = [(*study, r) for study in self.case.fixed_tolerances for r in ranks]
        with progress_bar("Fixed tolerances", len(studies)) as advance:
            for scale, tolerance, r in studies:
                held = Family(PAPER_FAMILY.form, TruncatedSVD(tolerance=tolerance))
                large, small = (held, PAPER_FAMILY) if scale == "large" else (PAPER_FAMILY, held)
                options = self.options(r) | {"families": large, "small_families": small}
                roms = select_in_turn(self.training(r), budget=math.inf, **options)
                pairs = zip(_MODELS, roms, strict=True)
                results += [self._result(model, rom, scale, tolerance) for model, rom in pairs]
                advance(1)
        return results

    def paths(self, roms: Mapping[str, ROM]) -> dict[str, np.ndarray]:
        """Each model's coefficients over the test window, NaN where it has blown up."""
        paths = {}
        for label, rom in roms.items():
            test = self.test(rom.r)
            path = np.asarray(rom.integrate(test.coefficients[0], test.times))
            paths[label] = np.where(np.abs(path) < 1e50, path, np.nan)
        return paths

    def full_errors(self, r: int, roms: Mapping[str, ROM]) -> dict[str, np.ndarray]:
        """The distance to the FOM's own state over the test window, the projection's first."""
        floor = self.data.floor(r, self.case.regimes[self.regime].test)
        truth = self.test(r).coefficients
        paths = {"FOM projection": truth} | self.paths(roms)
        return {k: np.hypot(np.linalg.norm(a - truth, axis=1), floor) for k, a in paths.items()}

    def unpruned(self, r: int) -> ROM:
        """The two-scale search again, with every candidate's full score on record."""
        families = PAPER_FAMILY if self.protocol == "paper" else None
        options = self.options(r) | {"families": families, "execution": Execution(prune=False)}
        return select_in_turn(self.training(r), closure="2s", **options)[-1]

    def _fit(self, problem: ReducedProblem) -> tuple[Models, list[Result]]:
        """Where forms are searched apart, the best by the search's own score stands for them."""
        families = self.case.paper_families if self.protocol == "paper" else (None,)
        options = self.options(problem.r)
        searches = [select_in_turn(problem, families=f, **options) for f in families]
        models, results = {}, []
        for model, roms in zip(_MODELS, zip(*searches, strict=True), strict=True):
            rivals = roms[:1] if model == "galerkin" else roms
            rows = [self._result(model, rom) for rom in rivals]
            best = min(range(len(rivals)), key=lambda index: rivals[index].selection.error)
            labels = [family.form.label for family in families if family and len(rivals) > 1]
            forms = {label: rows[i].measurement() for i, label in enumerate(labels)}
            models[model] = rivals[best]
            results.append(replace(rows[best], forms=forms))
        return models, results

    def _result(
        self, model: str, rom: ROM, fixed: str | None = None, tolerance: float | None = None
    ) -> Result:
        selection, name = rom.selection, self.case.name
        selected_on = "test" if self.protocol == "paper" else selection.selected_on
        labels = [choice.label for choice in (selection.large, selection.small) if choice]
        return Result(
            **vars(self.case.measure(self.data, self.test(rom.r), rom)),
            case=name,
            regime=self.regime,
            protocol=self.protocol,
            r=rom.r,
            model=model,
            selected_on=None if model == "galerkin" else selected_on,
            published=published_errors().get((name, self.regime, fixed, tolerance, rom.r, model)),
            closure=selection.describe(),
            form=" and ".join(dict.fromkeys(labels)) or None,
            r1=selection.r1,
            acceptable=selection.acceptable,
            exhaustive=selection.exhaustive,
            fixed=fixed,
            tolerance=tolerance,
        )
