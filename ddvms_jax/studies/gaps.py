"""Gaps in steady runs. Their rows have no order, so only the parameters can fill them."""

import numpy as np

from ddvms_jax.errors import InputError, say
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.studies.kriging import fit_process


def fill_gaps(series: Snapshots, points: np.ndarray, who: str = "The state") -> Snapshots:
    """Also those of its outputs. An unknown that no run has stays missing."""
    outputs = {
        k: fill_gaps(x, points, f"The output {k!r}") for k, x in series.output_series.items()
    }
    series = series.changed(output_series=outputs)
    if not series.gaps.count:
        return series
    states = np.array(series.states[:])
    gaps = np.isnan(states) & ~np.isnan(states).all(axis=0)
    for run in np.flatnonzero(np.isnan(states).all(axis=1))[:1]:
        raise InputError(f"{who} has no value in run {run}. Leave that run out.")
    whole = states[:, ~np.isnan(states).any(axis=0)]
    precision = fit_process(points, np.hstack([whole.real, whole.imag])).precision
    patterns, owners = np.unique(gaps.T, axis=0, return_inverse=True)
    columns = np.split(np.argsort(owners.ravel()), np.cumsum(np.bincount(owners.ravel()))[:-1])
    for lacking, alike in zip(patterns, columns, strict=True):
        pulls = precision[lacking][:, ~lacking] @ states[np.ix_(~lacking, alike)]
        states[np.ix_(lacking, alike)] = -np.linalg.solve(precision[lacking][:, lacking], pulls)
    say(f"{who} lacks {gaps.sum():,} value(s). Each was interpolated from the runs that have it.")
    return series.changed(states=states)
