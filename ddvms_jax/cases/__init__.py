"""The paper's studies, as data plus a little glue."""

from ddvms_jax.cases.burgers import BurgersCase
from ddvms_jax.cases.case import Case
from ddvms_jax.cases.navier_stokes import CylinderCase, StepCase
from ddvms_jax.cases.qge import OceanCase
from ddvms_jax.data.checks import one_of

CASES: dict[str, Case] = {
    case.name: case
    for case in (
        BurgersCase(),
        CylinderCase(100, start=7.0, period=0.332),
        CylinderCase(500, start=7.0, period=0.442),
        CylinderCase(1000, start=13.0, period=0.268),
        OceanCase(),
        StepCase(),
    )
}


def get_case(name: str) -> Case:
    one_of(name, "The case", CASES)
    return CASES[name]
