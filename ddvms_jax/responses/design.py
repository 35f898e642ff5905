"""The parameters at which runs were made, and the warnings for queries that lie outside them."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, final

import numpy as np
from jaxtyping import Bool, Float

from ddvms_jax.data import checks
from ddvms_jax.data.parameters import match_names
from ddvms_jax.data.storable import Storable
from ddvms_jax.errors import ExtrapolationWarning, InputError, caller_level

Box = Float[np.ndarray, "2 parameters"]

#: A sampled design stops a little short of its range, so a query may lie this share beyond it.
_OFF, _ROUNDING = 0.05, 1e-6
#: Within this factor, a logarithm is nearly a line.
_WIDE = 8

OFF_PLANE = (
    "These parameters lie off the line or plane along which the runs varied them together, so "
    "their separate effects are guessed. Add a run near them."
)


@final
@dataclass(frozen=True, eq=False)
class Design(Storable, tag="Design"):
    points: Float[np.ndarray, "runs parameters"]
    given_names: tuple[str, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "_said", set())

    @property
    def names(self) -> tuple[str, ...]:
        """Parameters that came with none are called p0, p1, ..."""
        return self.given_names or tuple(f"p{k}" for k in range(self.points.shape[1]))

    @property
    def box(self) -> Box:
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    @property
    def is_logarithmic(self) -> Bool[np.ndarray, " parameters"]:
        """Whether the runs are spread over a wide range more evenly in its logarithm."""
        (low, high), middle = self.box, np.median(self.points, axis=0)
        is_nearer = abs(middle - np.sqrt(abs(low * high))) < abs(middle - (low + high) / 2)
        return (low > 0) & (high > _WIDE * low) & is_nearer

    def narrow(self, within: Any) -> Box:
        """The box, with other ranges for the parameters that are named. One value fixes one."""
        if not isinstance(within, Mapping | None):
            raise InputError('Give within= as ranges by name, such as {"Re": (50, 200)}.')
        box, given = self.box, dict(within or {})
        for column, key in enumerate(match_names(list(given), self.names, "within", self.names)):
            if key is not None:
                ends = checks.finite_array(given[key], f"the range of {key!r}").ravel()
                if len(ends) not in (1, 2) or ends[0] > ends[-1]:
                    raise InputError(f"The range of {key!r} is {given[key]}. Give (low, high).")
                if not np.ptp(self.points[:, column]) and np.any(ends != self.points[0, column]):
                    raise InputError(
                        f"No run varied {key!r}, so nothing is known of it. Add one that does."
                    )
                box[:, column] = ends[[0, -1]]
        if not np.any(box[1] > box[0]):
            raise InputError("within= leaves no parameter free. Give a range for at least one.")
        return box

    def check(self, values: Float[np.ndarray, " parameters"]) -> None:
        low, high = self.box
        margins = (high - low) * _OFF + _ROUNDING * abs(high)
        for k in np.flatnonzero(abs(values - values.clip(low, high)) > margins)[:1]:
            self._warn(
                "range",
                f"The parameter {self.names[k]!r} is {values[k]:g}, outside the runs' range, "
                f"{low[k]:g} to {high[k]:g}. Even the spread is a guess there. Add a run near it.",
            )
        if lies_off_plane(values, self.points):
            self._warn("range", OFF_PLANE)

    def report_later(self, end: float) -> None:
        self._warn(
            "times",
            f"The runs end at t = {end:g}. The dynamics answer for later times, which no run has "
            "tested.",
        )

    def describe(self) -> str:
        ranges = (
            f"{name} = {low:g}" + (f" to {high:g}" if high > low else "")
            for name, low, high in zip(self.names, *self.box, strict=True)
        )
        return f"{len(self.points)} runs at {', '.join(ranges)}"

    def _warn(self, cause: str, message: str) -> None:
        warn_once(vars(self)["_said"], cause, message)


def lies_off_plane(
    values: Float[np.ndarray, " parameters"], points: Float[np.ndarray, "runs parameters"]
) -> bool:
    """Whether it is far beyond the runs along one of their principal axes."""
    widths = np.ptp(points, axis=0)
    places = (np.vstack([values, points]) - points.mean(axis=0))[:, widths > 0]
    places /= widths[widths > 0]
    query, *runs = places @ np.linalg.eigh(places[1:].T @ places[1:])[1]
    low, high = np.min(runs, axis=0), np.max(runs, axis=0)
    return bool(np.any(abs(query - query.clip(low, high)) > np.maximum((high - low) / 2, _OFF)))


def warn_once(said: set[str], cause: str, message: str) -> None:
    """Of an extrapolation, unless its cause is among those already `said`."""
    if cause not in said:
        said.add(cause)
        warnings.warn(message, ExtrapolationWarning, stacklevel=caller_level())
