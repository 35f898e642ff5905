"""Frames and columns of polars or Arrow, as those of pandas."""

from typing import Any

from ddvms_jax.errors import InputError


def to_pandas(values: Any) -> Any:
    """Anything else passes through, xarray's objects too."""
    if not hasattr(values, "to_pandas") or hasattr(values, "coords"):
        return values
    try:
        return values.to_pandas()
    except ImportError:
        raise InputError(
            "Converting polars data needs pyarrow. Install it with: pip install pyarrow."
        ) from None
