"""Checks on the arrays and numbers that users pass in."""

import numbers
from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Float

from ddvms_jax.errors import InputError

# What a spectral solver leaves, in single precision or from an unpaired highest wavenumber.
_NEGLIGIBLE_IMAGINARY = 1e-4


def number_array(values: Any, name: str) -> np.ndarray:
    """Float64 or complex128 values, with NaN for those that are masked."""
    if isinstance(values, list | tuple) and values and np.ma.isMaskedArray(values[0]):
        values = np.ma.stack(values)
    elif hasattr(values, "iloc") and np.asarray(values[:1]).dtype.kind == "O":
        with suppress(ValueError, TypeError):
            values = values.to_numpy(float, na_value=np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Give one array.") from None
    if array.dtype.kind not in "fiubc":
        raise InputError(f"Expected numbers for {name}, got {array.dtype} values. Give an array.")
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array


def is_complex(array: np.ndarray) -> bool:
    """Whether it has an imaginary part that is more than round-off."""
    if array.dtype.kind != "c":
        return False
    imaginary, real = (np.nanmax(np.abs(part), initial=0) for part in (array.imag, array.real))
    return bool(imaginary > _NEGLIGIBLE_IMAGINARY * real)


def real_array(values: Any, name: str) -> np.ndarray:
    """Float64 values. An imaginary part is dropped only if it is round-off."""
    if is_complex(array := number_array(values, name)):
        raise InputError(
            f"The imaginary part of {name} reaches {np.nanmax(np.abs(array.imag)):.3g}, where real "
            "values are expected. Give the real and imaginary parts as two of them."
        )
    return array.real


def finite_array(values: Any, name: str) -> np.ndarray:
    array = real_array(values, name)
    if not np.isfinite(array).all():
        raise InputError(f"There is a NaN or inf in {name}. Remove or replace it.")
    return array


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
