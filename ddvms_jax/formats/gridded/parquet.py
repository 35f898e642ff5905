"""Parquet tables, as pandas opens them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ddvms_jax.data.limits import check_size
from ddvms_jax.formats.contents import Contents, ReadOptions, import_required
from ddvms_jax.formats.gridded import tabular

SUFFIXES = (".parquet", ".pq")


def read(path: Path, options: ReadOptions) -> Contents:
    return replace(tabular.read(read_frame(path), options), kind="Parquet")


def read_frame(path: Path) -> Any:
    import pandas as pd

    metadata = import_required("pyarrow.parquet", path, "Parquet").read_metadata(path)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(k) for group in groups for k in range(group.num_columns))
    values = sum(max(chunk.num_values, chunk.total_uncompressed_size // 8) for chunk in chunks)
    check_size((values,), f"The table in {path}", "Convert it to .npy or HDF5")
    return pd.read_parquet(path, engine="pyarrow")
