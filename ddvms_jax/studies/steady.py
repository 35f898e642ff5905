"""A steady study, from the user's runs to the parts of a model."""

from typing import Any

import numpy as np

from ddvms_jax.errors import InputError
from ddvms_jax.reduction.moving.survey import read_rows
from ddvms_jax.reduction.pod import leading_modes
from ddvms_jax.reduction.runs import as_runs
from ddvms_jax.reduction.systems import Parametric, bind_by_name, natural_inner_product
from ddvms_jax.responses.design import Design
from ddvms_jax.rom.table import Table
from ddvms_jax.steady import Steady
from ddvms_jax.studies.fit import fit_steady
from ddvms_jax.studies.gaps import fill_gaps
from ddvms_jax.studies.projected import RANKS
from ddvms_jax.studies.runs import Runs, check_design

#: The modes that a model keeps to show, beside those that its answers use.
_SHOWN = 4


def fit_parts(data: Steady, system: Any, inner_product: Any) -> dict[str, Any]:
    check_design(points := data.parameters)
    if not isinstance(system, Parametric | None):
        raise InputError("Steady runs differ by their parameters. Give Parametric(build), or None.")
    (series,) = as_runs(fill_gaps(data.series, points))
    system = bind_by_name(system, data.parameter_names)
    first = read_rows(series, slice(1))
    if not any((read_rows(series, slice(k, k + 1)) != first).any() for k in range(len(series))):
        raise InputError("Every run is the same. Give states that change with the parameters.")
    each = [
        series.rows(slice(k, k + 1)).changed(times=np.zeros(1), parameters=row, epoch=None)
        for k, row in enumerate(points)
    ]
    product = natural_inner_product(system, points[0]) if inner_product is None else inner_product
    count = _SHOWN if system is None else RANKS[-1]
    basis = leading_modes([series], count, inner_product=product, center=False, spare=0)
    study, rows = fit_steady(
        Runs(each, points), Design(points, data.parameter_names), system, basis
    )
    return {
        "study": study,
        "basis": basis.resolved(min(_SHOWN, basis.r)),
        "table": Table(tuple(rows)),
    }
