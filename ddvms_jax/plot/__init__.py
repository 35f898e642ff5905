"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes.

Curves are given as a dictionary from label to array. The labels "FOM", "Galerkin", "2S", "3S" and
"refined" keep one colour each, in every figure.
"""

from ddvms_jax.plot.curves import closure, coefficients, energy, error, frequencies, series
from ddvms_jax.plot.ensembles import distribution, fan, power
from ddvms_jax.plot.fields import animation, field, modes, space_time
from ddvms_jax.plot.forecasts import back_test, forecast, trust
from ddvms_jax.plot.paths import paths
from ddvms_jax.plot.spectra import landscape, spectrum
from ddvms_jax.plot.stability import eigenvalues, response
from ddvms_jax.plot.studies import design, left_out

__all__ = [
    "animation",
    "back_test",
    "closure",
    "coefficients",
    "design",
    "distribution",
    "eigenvalues",
    "energy",
    "error",
    "fan",
    "field",
    "forecast",
    "frequencies",
    "landscape",
    "left_out",
    "modes",
    "paths",
    "power",
    "response",
    "series",
    "space_time",
    "spectrum",
    "trust",
]
