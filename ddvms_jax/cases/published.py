"""The paper's errors, for showing beside measured ones."""

import csv
from functools import cache
from pathlib import Path

Key = tuple[str, str, str | None, float | None, int, str]


@cache
def published_errors() -> dict[Key, float]:
    """By (case, regime, fixed scale, fixed tolerance, r, model)."""
    lines = (Path(__file__).with_name("data") / "published.csv").read_text().splitlines()
    errors: dict[Key, float] = {}
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        tolerance = float(row["tolerance"]) if row["fixed"] else None
        study = (row["case"], row["regime"], row["fixed"] or None, tolerance, int(row["r"]))
        errors |= {(*study, model): float(row[model]) for model in ("galerkin", "2s", "3s")}
    return errors
