"""Flow past a cylinder, and over a backward-facing step."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.tri import LinearTriInterpolator, Triangulation

from ddvms_jax import plot
from ddvms_jax.cases.case import Case, Paths, Regime, RunSettings, solver_errors
from ddvms_jax.cases.reduced import ReducedData
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.report.page import Picture, panels
from ddvms_jax.search.scores import Score, TrajectoryError
from ddvms_jax.snapshots import Snapshots

_PICTURE_WIDTH = 441
_MEASURE = "The error is the mean over time of the L2 distance to the FOM's projection."


class FlowCase(Case):
    center = True
    default_stepper = paper_stepper = "bdf2"

    @abstractmethod
    def flow(self, resolution: int, mesh: Any) -> Any:
        """On `mesh`, or if that is None on a new one with `resolution` triangles."""

    def solver(self, settings: RunSettings, mesh: Mesh | None = None) -> tuple[Any, Mesh]:
        # Imported here, since a run from the bundled data needs no finite elements.
        from fom.navier_stokes import NavierStokes
        from fom.navier_stokes.space import unrefined

        with solver_errors():
            coarse = None if mesh is None else unrefined(mesh.points, mesh.cells[0][1])
            solver = NavierStokes(self.flow(settings.resolution, coarse), self.settings.spacing)
        return solver, Mesh(solver.space.nodes, [("triangle6", solver.space.cells)])

    def extras(self, solver: Any, snapshots: Snapshots, basis: Basis) -> dict[str, np.ndarray]:
        fields = np.column_stack([basis.mean, basis.modes]).T
        nodes = solver.space.nodes
        width, height = nodes.max(axis=0)
        x = np.linspace(0, width, _PICTURE_WIDTH)
        y = np.linspace(0, height, round(_PICTURE_WIDTH * height / width))
        speed = np.linalg.norm(snapshots.states[-1].reshape(-1, 2), axis=1)
        corners = Triangulation(nodes[:, 0], nodes[:, 1], solver.space.cells[:, :3])
        sampled = LinearTriInterpolator(corners, speed)(*np.meshgrid(x, y, indexing="ij"))
        return {
            "mean_products": fields @ (solver.mass @ basis.mean),
            "probe_position": np.array(solver.flow.probes[0]),
            "probe": np.array([solver.probe(field.reshape(-1, 2))[0] for field in fields]),
            "x": x,
            "y": y,
            "speed": np.ma.filled(sampled, np.nan).astype(np.float16),
        }

    def pictures(self, data: ReducedData, times: np.ndarray, paths: Paths) -> Iterator[Picture]:
        extras, r = data.extras, next(iter(paths.values())).shape[1]
        figure, ax = panels(height=2.4)
        plot.field(extras["speed"], Mesh.grid(extras["x"], extras["y"]), ax, name="speed")
        yield Picture(figure, f"The FOM's speed at t = {data.times[-1]:g}.")
        products, probe = extras["mean_products"], extras["probe"][:, 1]
        energies = {
            label: products[0] / 2 + a @ products[1 : r + 1] + np.sum(a**2, axis=1) / 2
            for label, a in paths.items()
        }
        figure, ax = panels()
        plot.series(times, energies, "kinetic energy", ax)
        yield Picture(figure, "Kinetic energy, the mean flow included.")
        velocities = {label: probe[0] + a @ probe[1 : r + 1] for label, a in paths.items()}
        place = "({:g}, {:g})".format(*extras["probe_position"])
        end = slice(-1000, None)
        figure, ax = panels()
        plot.series(times[end], {k: v[end] for k, v in velocities.items()}, "vertical velocity", ax)
        yield Picture(figure, f"The vertical velocity at {place}, up to the end of the window.")
        figure, ax = panels()
        plot.frequencies(times, velocities, ax)
        yield Picture(figure, f"The spectrum of the vertical velocity at {place}.")


class CylinderCase(FlowCase):
    """`period` is the paper's shedding period, which sets the windows of its closure."""

    ranks = (2, 3, 4, 5, 6, 7, 8)
    description = (
        _MEASURE,
        "The basis comes from the first 3 of the 10 recorded seconds. The regimes test on those "
        "3 seconds, on all 10, and on the last 7. The paper does not give these windows, and its "
        "predictive one could not be recovered, so that table is only a guide.",
    )

    def __init__(self, reynolds: int, start: float, period: float) -> None:
        self.reynolds, self.period = reynolds, period
        self.name = f"cylinder-re{reynolds}"
        self.title = f"Flow past a cylinder, Re = {reynolds}"
        self.settings = RunSettings(self.name, 8500, start, start + 10, spacing=0.002)
        early, one_period = (start, start + 3), (start, start + period)
        self.regimes = {
            "reconstructive": Regime(early, early, one_period),
            "cross-validation": Regime(early, (start, start + 10), one_period),
            "predictive": Regime(early, (start + 3, start + 10), (start, start + period / 2)),
        }

    def flow(self, resolution: int, mesh: Any) -> Any:
        from fom.navier_stokes import cylinder_flow, cylinder_mesh

        return cylinder_flow(self.reynolds, mesh or cylinder_mesh(resolution))


class StepCase(FlowCase):
    name = "step"
    title = "Backward-facing step, Re = 1000"
    settings = RunSettings(name, resolution=17_300, start=100.05, until=150.0, spacing=0.05)
    ranks = (2, 5, 10, 15, 20, 30, 40, 50, 60)
    depth = 3
    description = (
        _MEASURE,
        "The paper gives no boundary conditions. Assumed here: inflow (1, 0), no-slip walls, a "
        "free outflow and viscosity 0.001. The published values are therefore only a guide.",
    )

    def __init__(self) -> None:
        whole = (self.settings.start, self.settings.until)
        self.regimes = {"reconstructive": Regime(whole, whole, whole)}

    def flow(self, resolution: int, mesh: Any) -> Any:
        from fom.navier_stokes import step_flow, step_mesh

        return step_flow(mesh=mesh or step_mesh(resolution))

    def default_score(self, data: ReducedData, r: int) -> Score | None:
        return TrajectoryError("mean")

    def paper_options(self, r: int) -> dict[str, Any]:
        return {"r1": r // 2} if r >= 30 else {}
