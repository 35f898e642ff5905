"""The whole job in one call."""

from collections.abc import Sequence
from typing import Any

from ddvms_jax.data.snapshots import Snapshots, as_runs
from ddvms_jax.progress import quiet
from ddvms_jax.reduction.pod import pod
from ddvms_jax.reduction.reduce import reduce
from ddvms_jax.reduction.systems import natural_inner_product
from ddvms_jax.rom.rom import ROM
from ddvms_jax.selection import rule
from ddvms_jax.selection.options import Options
from ddvms_jax.selection.select import select


def fit(
    snapshots: Snapshots | Sequence[Snapshots],
    system: Any = None,
    r: int | None = None,
    *,
    energy: float | None = None,
    closure: str = "3s",
    model: str = "quadratic",
    inner_product: Any = None,
    center: bool = False,
    horizon: float | None = None,
    progress: bool = True,
    **options: Any,
) -> ROM:
    """Fit a reduced model: `pod`, then `reduce`, then `select`.

    Args:
        snapshots: one trajectory, or a list of them.
        system: a solver object (see `System`), a function u -> du/dt, or None to learn it all.
        r: the number of modes. Or give `energy`, the fraction of the energy to capture.
        closure: "none" (Galerkin), "2s" or "3s".
        inner_product: weights or a mass matrix. Default: the system's mass matrix, if it has one.
        center: subtract the mean of the snapshots first.
        horizon: the time up to which the model must stay bounded. Default: as far again beyond
            the training window as that is long.
        progress: False shows no progress bars.
        **options: passed on to `select`, such as `stepper`, `score` and `families`.
    """
    options["model"] = model
    runs = as_runs(snapshots)
    Options.of(closure=closure, horizon=horizon, **options)  # fail before the long stages
    if inner_product is None:
        inner_product = natural_inner_product(system, runs[0].parameters)
    spare = horizon is None or any(horizon > run.times[-1] for run in runs)
    further = rule.further_modes(runs[0].states.shape[1]) if model == "auto" else 0
    with quiet(not progress):
        basis = pod(
            runs,
            r,
            energy=energy,
            inner_product=inner_product,
            center=center,
            spare=further or spare,
        )
        return select(reduce(runs, system, basis), closure=closure, horizon=horizon, **options)
