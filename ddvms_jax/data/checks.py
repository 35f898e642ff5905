"""Checks on the arrays and numbers that users pass in."""

import numbers
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ddvms_jax.errors import InputError

# What a spectral solver leaves, in single precision or from an unpaired highest wavenumber.
_NEGLIGIBLE_IMAGINARY = 1e-4


def real_array(values: Any, name: str) -> np.ndarray:
    """Float64 values. An imaginary part is dropped only if it is round-off."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Give one array.") from None
    if array.dtype.kind == "c":
        imaginary, real = np.abs(array.imag).max(initial=0), np.abs(array.real).max(initial=0)
        if not imaginary <= _NEGLIGIBLE_IMAGINARY * real:
            raise InputError(
                f"The imaginary part of {name} reaches {imaginary:.3g}, which is not negligible. "
                "Stack the real and imaginary parts as two components."
            )
        array = array.real
    if array.dtype.kind not in "fiub":
        raise InputError(f"Expected numbers for {name}, got {array.dtype} values. Give an array.")
    return array.astype(np.float64, copy=False)


def finite_array(values: Any, name: str) -> np.ndarray:
    array = real_array(values, name)
    if not np.isfinite(array).all():
        raise InputError(f"There is a NaN or inf in {name}. Remove or replace it.")
    return array


def missing_in(state: np.ndarray) -> Bool[np.ndarray, " unknowns"] | None:
    """Which unknowns are NaN, if some are. A state with no value at all is an error, not a mask."""
    missing = np.isnan(state)
    return missing if 0 < missing.sum() < len(missing) else None


def check_finite_states(
    block: np.ndarray, missing: np.ndarray | None, first_time: int = 0, first_unknown: int = 0
) -> None:
    """Every value is finite, apart from the `missing` unknowns, which are NaN throughout."""
    if missing is None:
        # A sum is NaN or inf if any term is, and needs no array of flags.
        with np.errstate(all="ignore"):
            suspects = np.flatnonzero(~np.isfinite(block.sum(axis=1)))
        missing = np.zeros(block.shape[1], bool)
    else:
        suspects = np.arange(len(block))
    for time in suspects:
        wrong = np.where(missing, ~np.isnan(block[time]), ~np.isfinite(block[time]))
        for unknown in np.flatnonzero(wrong)[:1]:
            where = 0 if missing[unknown] else first_time + time
            raise InputError(
                f"The states hold NaN or inf, first in snapshot {where} at unknown "
                f"{first_unknown + unknown}, which has values at other times. Drop the snapshots "
                "after a blow-up, or fill the gaps. Only unknowns that are masked at all times "
                "can be left out."
            )


def increasing_times(values: Any) -> Float[np.ndarray, " times"]:
    times = finite_array(values, "the times")
    if times.size == 0 or times.ndim == 0 or times.size != max(times.shape):
        raise InputError(f"The times have shape {times.shape}. Give a vector of times.")
    times = times.ravel()
    for index in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise InputError(
            f"The times must increase, but t[{index + 1}] = {times[index + 1]:g} follows "
            f"t[{index}] = {times[index]:g}. Sort them and drop repeats."
        )
    return times


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    number = finite_array(value, name)
    if number.ndim or number <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(number)


def fraction(value: Any, name: str) -> float:
    if not positive_number(value, name) < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")
    return float(value)


def one_of(value: Any, name: str, choices: Any) -> None:
    if value not in list(choices):
        raise InputError(f"{name} is {value!r}. Choose one of: {', '.join(map(str, choices))}.")
