"""The parameters that explain some readings, by weighted least squares.

It takes a few hundred plain solves, which end long before JAX would have compiled their gradient.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from warnings import warn

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import least_squares
from scipy.stats import qmc

from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.matching import name_order
from ddvms_jax.data.parameters import split_by_name
from ddvms_jax.errors import DivergenceError, FitWarning, InputError, caller_level
from ddvms_jax.progress import counted
from ddvms_jax.responses.interface import Query
from ddvms_jax.responses.study import Answer
from ddvms_jax.rom.answers import get_answers, get_study, pose
from ddvms_jax.rom.sensors import unknown_index

Readings = Float[np.ndarray, " readings"]
Read = Callable[[np.ndarray], Readings]

#: The cases that are looked at first, and the best of them that are improved.
_SCANNED, _STARTS = 256, 3
#: The search may go this share of each range beyond it, so that an end is no wall to a true value.
_BEYOND = 0.1
#: Readings are at odds with the model if they are missed by so many times what is expected.
_AT_ODDS = 4.0
#: In shares of a range: the deviation of a weak pull to its middle, and that of an even spread.
_PULL, _EVEN = 1.0, 12**-0.5


@dataclass(frozen=True, eq=False)
class Calibration:
    """The `parameters` are in the order of the `names`. A `misfit` near 1 is as it should be."""

    names: tuple[str, ...]
    parameters: Float[np.ndarray, " parameters"]
    covariance: Float[np.ndarray, "parameters parameters"]
    misfit: float

    def __repr__(self) -> str:
        rows = zip(self.names, self.parameters, np.sqrt(np.diag(self.covariance)), strict=True)
        values = ", ".join(
            f"{name} = {_round(value, doubt)} ± {doubt:.2g}" for name, value, doubt in rows
        )
        return f"Calibration({values}; misfit {self.misfit:.2g})"


def _round(value: float, doubt: float) -> str:
    digits = np.log10(abs(value) / doubt + 1) + 2 if doubt else 6
    return f"{value:.{min(round(digits), 16)}g}"


class _Sensor(NamedTuple):
    """An unknown of the state, or a value of the named `output`."""

    output: str | None
    place: int


@dataclass(frozen=True, eq=False)
class _Rig:
    """What the `sensors` would read, as real numbers, of which only the `known` ones are kept."""

    sensors: Sequence[_Sensor]
    posed: dict[str | None, tuple[Answer, Query]]
    is_complex: bool
    known: Bool[np.ndarray, " values"]

    def solve(self, parameters: np.ndarray) -> Readings:
        """NaN if the model has no answer."""
        try:
            return self._read(lambda answer, query: answer.response(query), parameters)
        except (DivergenceError, np.linalg.LinAlgError):
            return np.full(self.known.sum(), np.nan)

    def spread(self, parameters: np.ndarray) -> Readings:
        return self._read(lambda x, query: x.doubt.spread(x.response, query), parameters)

    def _read(self, call: Callable[[Answer, Query], Any], parameters: np.ndarray) -> Readings:
        wholes = {}
        for name, (answer, query) in self.posed.items():
            flat = np.asarray(call(answer, query._replace(parameters=parameters)), float)
            wholes[name] = answer.form.as_fields(flat).reshape(len(flat), -1)
        values = np.column_stack([wholes[name][:, index] for name, index in self.sensors])
        return _as_real(values + 0j if self.is_complex else values)[self.known]


def calibrate(
    rom: Any, readings: Any, times: Any, sensors: Any, noise: Any, inputs: Any, within: Any
) -> Calibration:
    """See `Answers.calibrate`."""
    design = get_study(rom).design
    low, high = design.narrow(within)
    if times is None and not rom.is_steady:
        if not hasattr(readings, "iloc"):
            raise InputError("Give the times of the readings.")
        times = readings.index
    count = 1 if times is None else len(times)
    if (named := split_by_name(readings)) is not None:
        sensors = list(named) if sensors is None else sensors
        columns = _order_by_name(named, sensors, "The readings")
        readings = np.column_stack([np.reshape(x, (count, -1)) for x in columns])
    if (by_name := split_by_name(noise)) is not None:
        noise = _order_by_name(
            by_name, sensors if _are_names(sensors) else list(named or ()), "noise"
        )
    listed, directions = _list_sensors(rom, sensors), np.diag(high - low)[high > low]
    seen, noises = _check_readings(readings, noise, len(listed), count)
    posed = {name: pose(rom, design.points[0], times, inputs, name) for name in dict(listed)}
    is_complex = any(answer.form.paired for answer, _ in posed.values())
    if np.iscomplexobj(seen) and not is_complex:
        raise InputError("The readings are complex, and the model is real. Give real ones.")
    noises = np.tile(np.broadcast_to(noises, seen.shape).ravel(), 1 + is_complex)
    known = np.tile(np.isfinite(seen).ravel(), 1 + is_complex)
    seen = _as_real(seen + 0j if is_complex else seen)
    rig = _Rig(listed, posed, is_complex, known)
    shares, covariance, misfit = _estimate(
        lambda x: rig.solve(low + x @ directions),
        lambda x: rig.spread(low + x @ directions),
        seen[known],
        noises[known],
        len(directions),
    )
    design.check(parameters := low + shares @ directions)
    if misfit > _AT_ODDS:
        message = (
            f"The readings are missed by {misfit:.2g} times what the noise and the model's error "
            "explain. Check the sensors and the noise, or widen the ranges with within=."
        )
        warn(message, FitWarning, stacklevel=caller_level())
    return Calibration(design.names, parameters, directions.T @ covariance @ directions, misfit)


def _estimate(
    solve: Read, spread: Read, seen: Readings, noise: Readings, count: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """In shares of each range: the estimate, its covariance, and the misfit."""
    check_size((_SCANNED, len(seen)), "The search through these readings", "Give fewer")
    scanned = qmc.Sobol(count, seed=0).random(_SCANNED)
    values = np.array([solve(x) for x in counted("Calibrating", scanned)])
    if not (fine := np.isfinite(values).all(axis=1)).any():
        raise InputError("The model has no value at some of these sensors. Leave those out.")
    scanned, values = scanned[fine], values[fine]
    # The scan is coarse, so no sensor may count as sharper than its steps.
    coarse = noise**2 + 1e-2 * values.var(axis=0) + 1e-300
    starts = scanned[np.argsort(np.sum((values - seen) ** 2 / coarse, axis=1))[:_STARTS]]

    def measure_misses(shares: np.ndarray, deviations: Readings) -> np.ndarray:
        return np.append((solve(shares) - seen) / deviations, (shares - 0.5) / _PULL)

    # The model's error depends on the parameters, so it is found again at the first estimate.
    for _ in range(2):
        doubt = spread(starts[0])
        deviations = np.hypot(noise, doubt) + 1e-9 * values.std() + 1e-150
        options = {"bounds": (-_BEYOND, 1 + _BEYOND), "args": (deviations,), "max_nfev": 50}
        fits = (least_squares(measure_misses, x, "3-point", **options) for x in starts)
        found = min(fits, key=lambda fit: fit.cost)
        starts = found.x[None]
    inverse = np.linalg.inv(found.jac.T @ found.jac)
    gains, misses = inverse @ found.jac[: len(seen)].T / deviations, found.fun[: len(seen)]
    # The model's errors at the sensors go together as their values do, so they do not average out.
    apart = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300) / np.sqrt(len(values))
    parts = np.hstack([gains * noise, gains * doubt, (gains * doubt) @ apart.T])
    # What the readings do not settle may lie anywhere in its range.
    unsettled, misfit = (_EVEN / _PULL**2) ** 2 * inverse @ inverse, np.sqrt(np.mean(misses**2))
    return found.x, max(misfit, 1) ** 2 * parts @ parts.T + unsettled, float(misfit)


def _are_names(sensors: Any) -> bool:
    return all(isinstance(x, str) for x in np.ravel(np.asarray(sensors, object)))


def _order_by_name(named: dict[str, Any], sensors: Any, who: str) -> list[Any]:
    """In the order of the sensors, if those have names."""
    if not (_are_names(sensors) and (names := np.ravel(sensors).tolist())):
        return list(named.values())
    return [list(named.values())[k] for k in name_order(list(named), names, who, "sensor")]


def _list_sensors(rom: Any, wanted: Any) -> list[_Sensor]:
    if wanted is None:
        return [_Sensor(None, k) for k in range(rom.layout.size)]
    sensors: list[_Sensor] = []
    for sensor in np.ravel(np.asarray(wanted, object)):
        if isinstance(sensor, str) and sensor in get_study(rom).output_names:
            sensors += [
                _Sensor(sensor, k) for k in range(get_answers(rom, sensor)[0].form.layout.size)
            ]
        else:
            sensors.append(_Sensor(None, unknown_index(rom, sensor)))
    if not sensors:
        raise InputError("sensors is empty. Give at least one.")
    return sensors


def _check_readings(
    readings: Any, noise: Any, sensors: int, times: int
) -> tuple[np.ndarray, np.ndarray]:
    seen, deviations = (
        checks.number_array(readings, "the readings"),
        checks.finite_array(noise, "noise"),
    )
    if seen.size != times * sensors or (times > 1 and len(seen) != times):
        raise InputError(
            f"The readings have shape {seen.shape}. Give a column for each of the {sensors} "
            f"sensor(s){f', and a row for each of the {times} times' * (times > 1)}."
        )
    if np.isinf(seen).any() or np.isnan(seen).all():
        raise InputError(
            "The readings hold inf, or nothing but NaN. Give numbers, and NaN for none."
        )
    if deviations.size not in (1, sensors) or np.any(deviations < 0):
        raise InputError(
            f"Give noise as one standard deviation, or as {sensors}, of at least zero."
        )
    return seen.reshape(times, sensors), deviations.ravel()


def _as_real(values: Any) -> Any:
    """Flattened, with any imaginary parts after the real ones."""
    return np.ravel([values.real, values.imag] if np.iscomplexobj(values) else values)
