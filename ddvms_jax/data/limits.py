"""The limit on what is held in memory."""

import math
import os

from ddvms_jax.errors import InputError

#: Larger states are kept on disk.
IN_MEMORY_BYTES = 2**28


def memory_limit() -> int:
    """The most bytes that one array may take: DDVMS_MAX_GB, or 8 GB."""
    setting = os.environ.get("DDVMS_MAX_GB", "8")
    try:
        return int(float(setting) * 1e9)
    except (ValueError, OverflowError):
        raise InputError(f"DDVMS_MAX_GB is {setting!r}. Set it to a number, such as 16.") from None


def check_size(shape: tuple[int, ...], what: str, fix: str = "Use less data") -> None:
    """Refuse a float64 array of this shape, before it is allocated, if it passes the limit."""
    size = 8 * math.prod(int(length) for length in shape)
    if size > memory_limit():
        raise InputError(
            f"{what} would take {size / 1e9:.3g} GB of memory, above the limit of "
            f"{memory_limit() / 1e9:g} GB. {fix}, or raise DDVMS_MAX_GB."
        )
