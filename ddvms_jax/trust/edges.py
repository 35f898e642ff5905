"""A feature that reaches the edge of the domain. No back-test shows what becomes of it there."""

from dataclasses import replace

import numpy as np

from ddvms_jax.data.dates import moment
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.trust import Trust, Untested
from ddvms_jax.search.following import forecast_beyond

#: The forecast is searched for so many times the length of the data, at so many times.
_AHEAD, _TIMES = 3, 300


def add_edges(
    trust: Trust | Untested, rom: FittedModel, problem: ReducedProblem
) -> Trust | Untested:
    """For a model that has been set in motion."""
    if problem.travel is None or not isinstance(trust, Trust):
        return trust
    run = problem.runs[-1].placed()
    leads = np.linspace(0, max(_AHEAD * np.ptp(run.times), trust.reach), _TIMES + 1)[1:]
    with np.errstate(all="ignore"):
        path = forecast_beyond(run, rom.dynamics, leads)
        shares = np.maximum.accumulate(rom.coordinates.measure_escape(path))
    # The spread and the trade-off are of the coefficients that were searched, which held rates.
    curves = replace(trust.curves, spread=None)
    trust = replace(trust, trade_off=(), curves=curves)
    if not shares.any():
        return trust
    lead = leads[np.argmax(shares > 0)]
    note = (
        f"A feature reaches the edge of the domain at {moment(trust.origin + lead, trust.epoch)}. "
        "The data does not show whether it leaves, stops or comes back, so trust no later forecast."
    )
    trust = replace(trust, escape=np.array([leads, shares]))
    if lead > trust.reach:
        return replace(trust, notes=(*trust.notes, note))
    verdict = "doubtful" if trust.verdict == "good" else trust.verdict
    return replace(trust, verdict=verdict, reason=f"up to the edge, {trust.reason}", advice=note)
