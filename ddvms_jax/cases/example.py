"""The paper's studies as ready-made problems, for scripts and notebooks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ddvms_jax.cases import get_case, prepare
from ddvms_jax.cases.study import Study
from ddvms_jax.data import checks
from ddvms_jax.errors import InputError
from ddvms_jax.front import ROM
from ddvms_jax.placement import entry_point


class Example:
    """One of the paper's studies, reduced to `r` modes. A model's states are its coefficients.

    Args:
        case: "burgers", "cylinder-re100", "cylinder-re500", "cylinder-re1000", "qge" or "step".
        regime: "reconstructive", or for Burgers and the cylinders "cross-validation" or
            "predictive".

    Attributes:
        training: the problem to pass to `select`.
        test: the test window, with its times and coefficients but no closure targets.
        options: the options of `select` that describe the problem: stepper, horizon and score.
    """

    @entry_point
    def __init__(self, case: str, r: int, regime: str = "reconstructive") -> None:
        chosen, r = get_case(case), checks.whole_number(r, "r")
        data = prepare.reduced_data(chosen, chosen.regime(regime), [r])
        self._study = Study(chosen, data, regime, "default")
        self.training, self.test = self._study.training(r), self._study.test(r)
        self.options: dict[str, Any] = self._study.options(r)

    @entry_point
    def error(self, rom: ROM) -> float:
        """The test error in the measure of the paper's table, or inf if the model diverges."""
        self._check(rom)
        error = self._study.case.measure(self._study.data, self.test, rom).error
        return np.inf if error is None else error

    @entry_point
    def figures(self, roms: Mapping[str, ROM]) -> dict[str, Figure]:
        """The study's own figures of these models over the test window, by caption."""
        for rom in roms.values():
            self._check(rom)
        study = self._study
        paths = {"FOM projection": self.test.coefficients} | study.paths(roms)
        pictures = study.case.pictures(study.data, self.test.times, paths)
        return {picture.caption: picture.figure for picture in pictures}

    def _check(self, rom: ROM) -> None:
        if rom.r != self.test.r:
            raise InputError(f"The model has r = {rom.r}. Load the example with that r.")
