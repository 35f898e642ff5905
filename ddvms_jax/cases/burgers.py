"""The viscous Burgers equation with a step as its initial state."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ddvms_jax import plot
from ddvms_jax.cases.case import Case, Paths, Regime, RunSettings, solver_errors
from ddvms_jax.cases.reduced import ReducedData
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.rows import window
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.report.page import Picture, panels
from ddvms_jax.snapshots import Snapshots
from fom.burgers import Burgers

_PICTURE_TIMES = 400


class BurgersCase(Case):
    name = "burgers"
    title = "Burgers equation, viscosity 0.001"
    settings = RunSettings(name, resolution=2048, start=0.0, until=1.0, spacing=1e-3)
    ranks = (3, 7, 11, 17)
    norm = "rms"
    bundled = False
    default_stepper, paper_stepper = "rk4", "backward-euler"
    description = (
        "The error is the root mean square over time of the L2 distance to the FOM's projection. "
        "The paper's tables come out with that measure and with backward Euler, which its text "
        "does not state.",
    )
    fixed_tolerances = (
        *(("large", tolerance) for tolerance in (1e2, 1e1, 1.0, 1e-1)),
        *(("small", tolerance) for tolerance in (1.0, 1e-1, 1e-2)),
    )

    def __init__(self) -> None:
        whole, early = (0.0, 1.0), (0.0, 0.7)
        self.regimes = {
            "reconstructive": Regime(whole, whole, whole),
            "cross-validation": Regime(early, whole, early),
            "predictive": Regime(early, (0.7, 1.0), early),
        }

    def solver(self, settings: RunSettings, mesh: Mesh | None = None) -> tuple[Any, Mesh]:
        with solver_errors():
            solver = Burgers(mesh=settings.resolution)
        return solver, Mesh.grid(np.asarray(solver.x))

    def extras(self, solver: Any, snapshots: Snapshots, basis: Basis) -> dict[str, np.ndarray]:
        shown = snapshots.between(every=len(snapshots) // _PICTURE_TIMES + 1)
        field = {"field": np.asarray(shown.states[:], np.float32), "field_times": shown.times}
        return {"x": np.asarray(solver.x), "modes": np.asarray(basis.modes)} | field

    def pictures(self, data: ReducedData, times: np.ndarray, paths: Paths) -> Iterator[Picture]:
        mesh = Mesh.grid(data.extras["x"])
        rows, modes = window(data.extras["field_times"], *times[[0, -1]]), data.extras["modes"]
        truth = data.extras["field"][rows]
        fields = {"FOM": (data.extras["field_times"][rows], truth)}
        fields |= {label: (times, a @ modes[:, : a.shape[1]].T) for label, a in paths.items()}
        figure, axes = panels(len(fields), 3.0, sharey=True)
        for ax, (label, field) in zip(axes, fields.items(), strict=True):
            plot.space_time(*field, mesh, ax, limits=(truth.min(), truth.max()))
            ax.set_title(label)
            ax.label_outer()
        figure.colorbar(axes[0].collections[0], ax=axes, label="u")
        yield Picture(figure, "The solution in space and time, on one colour scale.")
        figure, ax = panels()
        plot.energy(times, paths, ax)
        yield Picture(figure, "Kinetic energy.")
