"""Warn, once for each model and cause, when it is asked for what it has not been shown."""

import warnings
from dataclasses import dataclass
from typing import Any, Self, final

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, as_rows
from ddvms_jax.data.storable import Storable
from ddvms_jax.dynamics.stochastic.ensemble import REACH
from ddvms_jax.errors import ExtrapolationWarning, caller_level
from ddvms_jax.reduction.norms import Norms
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.responses.design import OFF_PLANE, lies_off_plane, warn_once
from ddvms_jax.rom.parameters import ROUNDING
from ddvms_jax.rom.record import Training
from ddvms_jax.rom.trust import percent

Box = Float[np.ndarray, "2 values"]

#: Far outside is more than this fraction of the training range beyond either end of it.
FAR = 0.5
#: A start is badly represented if the modes miss this much of it, and twice what they missed of
#: any training snapshot.
_BADLY = 0.05
#: Few samples of any data lie further from their mean.
_DEVIATIONS = 4.0


@final
@dataclass(frozen=True, eq=False)
class Moments(Storable, tag="Moments"):
    """Of the coefficients and then the inputs, over the training data."""

    mean: Float[np.ndarray, " columns"]
    covariance: Float[np.ndarray, "columns columns"]


@final
@dataclass(frozen=True, eq=False)
class Range(Storable, tag="Range"):
    """The lowest and highest values in training, and the most that the modes missed of a state."""

    coefficients: Box
    parameters: Box | None
    inputs: Box | None
    unresolved: float
    moments: Moments | None = None
    settings: Float[np.ndarray, "settings parameters"] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "_said", set())

    @classmethod
    def of(cls, problem: ReducedProblem) -> Self:
        norms, resolved, worst = Norms.of(problem), np.arange(problem.width) < problem.r, 0.0
        for run in problem.wide_runs:
            missed = norms.misses(run, run.coefficients * resolved).sum(axis=1)
            worst = max(worst, np.max(missed / np.maximum(norms.sizes(run).sum(axis=1), 1e-300)))
        tables = (problem.coefficients, problem.drive.parameters, problem.drive.inputs)
        boxes: list[Any] = [x if x is None else np.array([x.min(0), x.max(0)]) for x in tables]
        moments = cls.find_moments(problem)
        settings = np.array(list(problem.settings)) if len(problem.settings) > 1 else None
        return cls(boxes[0], boxes[1], boxes[2], float(np.sqrt(worst)), moments, settings)

    @staticmethod
    def find_moments(problem: ReducedProblem) -> Moments:
        rows = as_rows(problem.coefficients, problem.drive.inputs)
        return Moments(np.mean(rows, axis=0), np.atleast_2d(np.cov(rows.T, bias=True)))

    def check_start(self, state: np.ndarray, resolved: np.ndarray, a: np.ndarray) -> None:
        missed = np.sqrt(np.nansum((state - resolved) ** 2) / max(np.nansum(state**2), 1e-300))
        if missed > max(_BADLY, 2 * self.unresolved):
            self._warn(
                "modes",
                f"The modes miss {percent(missed)} of this start, and at most "
                f"{percent(self.unresolved)} of a training snapshot. Add runs like it to the fit.",
            )
        outside, widths = a - np.clip(a, *self.coefficients), np.ptp(self.coefficients, axis=0)
        # A position has no bounds.
        if np.linalg.norm(outside) > FAR * np.linalg.norm(widths[np.isfinite(widths)]):
            self._warn("start", "This start lies far outside the training data. Add runs near it.")

    def check_equilibrium(self, a: np.ndarray) -> None:
        """The range of each mode says too little: the data may fill a thin sheet within them."""
        assert self.moments is not None
        covariance = self.moments.covariance[: len(a), : len(a)]
        covariance = covariance + _BADLY**2 * np.trace(covariance) * np.eye(len(a))
        apart = a - self.moments.mean[: len(a)]
        if (distance := np.sqrt(apart @ np.linalg.solve(covariance, apart))) > _DEVIATIONS:
            warnings.warn(
                f"The equilibrium lies outside the training data, {distance:.2g} standard "
                "deviations from its mean, so it and its eigenvalues may be wrong. Add a run that "
                "starts near it.",
                ExtrapolationWarning,
                stacklevel=caller_level(),
            )

    def check_drive(
        self, parameters: AnyArray | None, inputs: AnyArray | None, training: Training
    ) -> None:
        for kind, names, values, box in (
            ("parameter", training.parameter_names, parameters, self.parameters),
            ("input", training.input_names, inputs, self.inputs),
        ):
            if values is None or box is None:
                continue
            rows = np.asarray(values).reshape(-1, box.shape[1])
            width = np.where(box[1] > box[0], box[1] - box[0], np.abs(box[0]))
            for row, column in np.argwhere(np.abs(rows - np.clip(rows, *box)) > FAR * width)[:1]:
                which = repr(names[column]) if names else f"at index {column}"
                self._warn(
                    kind,
                    f"The {kind} {which} is {rows[row, column]:g}, far outside the "
                    f"training range, {box[0, column]:g} to {box[1, column]:g}. Add a run there.",
                )
        if parameters is not None and self.settings is not None:
            self._check_setting(np.asarray(parameters), self.settings, training.parameter_names)

    def _check_setting(
        self, values: np.ndarray, settings: np.ndarray, names: tuple[str, ...]
    ) -> None:
        """Within the range of each parameter, the runs may still lie on a line or a plane."""
        widths = np.ptp(settings, axis=0)
        changed = (widths == 0) & ~np.isclose(values, settings[0], ROUNDING, 0)
        for index in np.flatnonzero(changed)[:1]:
            self._warn(
                "parameter",
                f"The parameter {repr(names[index]) if names else f'at index {index}'} was "
                f"{settings[0, index]:g} in all runs, so the model has not learned what "
                f"{values[index]:g} changes. Add runs that vary it.",
            )
        if np.count_nonzero(widths) > 1 and lies_off_plane(values, settings):
            self._warn("parameter", OFF_PLANE)

    def check_escape(self, shares: np.ndarray, times: np.ndarray) -> None:
        if shares.any():
            self._warn(
                "edge",
                f"A feature reaches the domain's edge at t = {times[np.argmax(shares > 0)]:g}. "
                "The data does not show what it does there, so trust no later state.",
            )

    def report_short_history(self, covered: float, duration: float) -> None:
        self._warn(
            "history",
            f"The model looks back over a time of {duration:.3g}, but the history goes "
            f"back only {covered:.3g} without a gap. The rest is "
            "guessed, so the phase may be off, and the band is wider. Give a longer history.",
        )

    def report_restarts(self, lost: int, members: int) -> None:
        self._warn(
            "members",
            f"{lost} of {members} members went {REACH:g} times as far out as the data, and were "
            "started again, so their paths jump. More data, or fewer modes, may prevent that.",
        )

    def _warn(self, cause: str, message: str) -> None:
        warn_once(vars(self)["_said"], cause, message)
