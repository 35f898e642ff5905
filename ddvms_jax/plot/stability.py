"""The eigenvalues and the frequency response of a model near an equilibrium."""

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from ddvms_jax.analysis.linearisation import Linearisation
from ddvms_jax.data.named import numbered
from ddvms_jax.plot.style import NEUTRAL, axes, finish, line_style
from ddvms_jax.rom.sensors import Wanted


def eigenvalues(local: Linearisation, ax: Axes | None = None) -> Axes:
    """Growth rate against frequency. Modes above the line grow."""
    ax, values = axes(ax), local.eigenvalues
    ax.axhline(0, color="black", linewidth=0.8)
    for shown, label, style in (
        (
            local.physical,
            "physical",
            {"marker": "o", "color": NEUTRAL[0], "markersize": 5, "zorder": 3},
        ),
        (
            ~local.physical,
            "not shown by the data",
            {"marker": "x", "color": "0.65", "markersize": 4},
        ),
    ):
        if shown.any():
            ax.plot(values[shown].imag, values[shown].real, linestyle="", label=label, **style)  # type: ignore[arg-type]
    # The rates that matter are small, and the others may be a thousand times as large.
    rates = np.abs(values.real[local.physical] if local.physical.any() else values.real)
    if len(rates) and rates.max() > 30 * rates[0] > 0:
        ax.set_yscale(
            "symlog", linthresh=10 ** np.ceil(np.log10(max(rates[0], 1e-4 * rates.max())))
        )
    return finish(ax, "angular frequency", "growth rate")


def response(
    local: Linearisation,
    omega: Float[ArrayLike, " omega"] | None = None,
    sensors: Wanted | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The gain from each input: the norm of the response over the unknowns, or over `sensors`.

    By default from well below the slowest mode, to the highest frequency that the data could show.
    """
    ax, training = axes(ax), local.rom.training
    if omega is None:
        physical, highest = (
            local.eigenvalues[local.physical],
            np.pi / max(training.spacing, local.period),
        )
        lowest = max(np.abs(physical).min(initial=highest) / 10, 1e-5 * highest)
        peaks = physical.imag[(physical.imag > lowest) & (physical.imag < highest)]
        omega = np.sort(np.append(np.geomspace(lowest, highest, 400), peaks))
    gains = local.gains(omega, sensors)
    for name, gain in zip(
        training.input_names or numbered("input", len(gains.T)), gains.T, strict=True
    ):
        ax.loglog(omega, gain, **line_style(name, ax))
    return finish(ax, "angular frequency", "gain")
