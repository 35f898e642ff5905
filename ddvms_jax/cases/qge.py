"""The wind-driven ocean basin, scored on its time-averaged stream function."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ddvms_jax import plot
from ddvms_jax.cases.case import PAPER_FAMILY, Case, Paths, Regime, RunSettings, solver_errors
from ddvms_jax.cases.reduced import ReducedData
from ddvms_jax.closure.conserving import Conserving
from ddvms_jax.closure.estimator import Family
from ddvms_jax.closure.forms import Linear
from ddvms_jax.closure.regularisers import Ridge, TruncatedSVD
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import DivergenceError
from ddvms_jax.front import ROM
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.reduction.snapshot_matrix import SnapshotMatrix
from ddvms_jax.report.page import Picture, panels
from ddvms_jax.report.results import Measurement
from ddvms_jax.rom.paths import integrate_checked
from ddvms_jax.search.scores import Score, TimeAverage
from ddvms_jax.snapshots import Snapshots
from fom.qge import QGE
from fom.qge.coarse_start import CoarseStart

FRESH_STARTS = 9
# Not the seed that the search perturbs its starts with.
_FRESH_SEED = 2
_PICTURE_POINTS = 64
_SPIN_UP_RESOLUTION = 129
# Over a hundred viscous times of the smallest scale that the spin-up's grid keeps.
_SETTLING_TIME = 1.0


class OceanCase(Case):
    name = "qge"
    title = "Quasi-geostrophic ocean basin, Re = 450, Ro = 0.0036"
    # The quick default of `ddvms simulate`. The bundled runs have the paper's 257.
    settings = RunSettings(name, 129, start=10.0, until=80.0, spacing=0.01, precision="float32")
    precisions = ("float32", "float64")
    ranks = (10, 15, 20, 25)
    stride, depth = 10, 3
    unpruned_up_to = 0
    default_stepper = paper_stepper = "rk4"
    paper_families = (
        PAPER_FAMILY,
        Family(Linear(), TruncatedSVD()),
        Family(Conserving(normalize=True), Ridge()),
    )
    description = (
        "The error is the squared L2 error of the time-averaged stream function. The flow is "
        f"chaotic, so it is the median over {FRESH_STARTS} perturbed starts that the search did "
        "not use, with their range beside it. It is measured against the FOM's own mean. Under "
        "the default protocol the 3S model is also calibrated to the data's statistics.",
        "The resolution is the number of points across the basin, with twice as many intervals "
        "along it. The paper's is 257, as is that of the bundled data.",
    )

    def __init__(self) -> None:
        whole = (self.settings.start, self.settings.until)
        self.regimes = {"reconstructive": Regime(whole, whole, whole)}

    def solver(self, settings: RunSettings, mesh: Mesh | None = None) -> tuple[Any, Mesh]:
        # A stored run is always reduced in float64.
        precision = settings.precision if mesh is None else "float64"
        with solver_errors():
            solver = QGE((settings.resolution, 2 * settings.resolution - 1), dtype=precision)
        return solver, Mesh.grid(*solver.grid)

    def simulation(self, settings: RunSettings) -> tuple[Any, Mesh]:
        solver, mesh = self.solver(settings)
        if settings.resolution <= _SPIN_UP_RESOLUTION:
            return solver, mesh
        coarse, _ = self.solver(replace(settings, resolution=_SPIN_UP_RESOLUTION))
        return CoarseStart(coarse, solver, settings.start - _SETTLING_TIME), mesh

    def extras(self, solver: Any, snapshots: Snapshots, basis: Basis) -> dict[str, np.ndarray]:
        weights = np.full((len(snapshots), 1), 1 / len(snapshots))
        vorticity = np.hstack([basis.modes, SnapshotMatrix([snapshots]).combine(weights)]).T
        streams = np.array([solver.stream_function(w) for w in vorticity])
        flat, (x, y) = streams.reshape(len(streams), -1), solver.grid
        step = max(1, (len(x) - 1) // _PICTURE_POINTS)
        sampled = (solver.start(snapshots.states[n]) for n in range(0, len(snapshots), self.stride))
        energies = [solver.observe(state)["kinetic_energy"] for state in sampled]
        # In the products and the streams, the modes come first and the FOM's mean last.
        return {
            "kinetic_energy": np.array(energies),
            "stream_products": solver.cell_area * flat @ flat.T,
            "energy_products": solver.cell_area * flat @ vorticity.T,
            "streams": streams[:, ::step, ::step].astype(np.float32),
            "x": x[::step],
            "y": y[::step],
        }

    def default_score(self, data: ReducedData, r: int) -> Score:
        return TimeAverage(*_stream_error(data, r))

    def paper_score(self, data: ReducedData, test: ReducedProblem) -> Score:
        # Few starts, since the paper's short steps make each one dear.
        return TimeAverage(*_stream_error(data, test.r), starts=3)

    def paper_options(self, r: int) -> dict[str, Any]:
        return {"max_step": 1e-3}

    def measure(self, data: ReducedData, test: ReducedProblem, rom: ROM) -> Measurement:
        observable, reference = _stream_error(data, test.r)
        a0, random = test.coefficients[0], np.random.default_rng(_FRESH_SEED)
        runs: list[tuple[float, int]] = []
        for nudge in 1e-6 * np.abs(a0).mean() * random.standard_normal((FRESH_STARTS, test.r)):
            try:
                mean = integrate_checked(rom, a0 + nudge, test.times).mean(axis=0)
            except DivergenceError:
                runs.append((np.inf, 0))
                continue
            gyres = count_gyres(np.tensordot(mean, data.extras["streams"][: test.r], 1))
            runs.append((float(np.sum((observable @ mean - reference) ** 2)), gyres))
        runs.sort()
        errors = [error if np.isfinite(error) else None for error, _ in runs]
        middle = FRESH_STARTS // 2
        return Measurement(
            error=errors[middle], range=(errors[0], errors[-1]), gyres=runs[middle][1]
        )

    def pictures(self, data: ReducedData, times: np.ndarray, paths: Paths) -> Iterator[Picture]:
        extras, r = data.extras, next(iter(paths.values())).shape[1]
        streams, mesh = extras["streams"], Mesh.grid(extras["x"], extras["y"])
        means = {label: np.tensordot(a.mean(axis=0), streams[:r], 1) for label, a in paths.items()}
        means = {"FOM": streams[-1]} | dict(list(means.items())[1:])
        size = 1.1 * float(np.abs(streams[-1]).max())
        figure, axes = panels(len(means), 4.2, sharey=True)
        for ax, (label, mean) in zip(axes, means.items(), strict=True):
            options: dict[str, Any] = {"limits": (-size, size), "colorbar": ax is axes[-1]}
            plot.field(mean, mesh, ax, name="mean stream function", **options)
            ax.set_title(label if np.isfinite(mean).all() else f"{label} (diverged)")
            ax.label_outer()
        yield Picture(figure, "The time-averaged stream function of one run, on one scale.")
        products = extras["energy_products"][:r, :r]
        energies = {label: np.sum(a @ products * a, axis=1) / 2 for label, a in paths.items()}
        figure, ax = panels()
        plot.series(times[::10], {k: v[::10] for k, v in energies.items()}, "kinetic energy", ax)
        yield Picture(figure, "Kinetic energy. A model that leaves the frame has far too much.")


def count_gyres(stream: np.ndarray) -> int:
    """Bands of alternating sign from south to north, each at least a tenth of the strongest."""
    profile = stream.mean(axis=0)
    signs = np.sign(profile[np.abs(profile) > 0.1 * np.abs(profile).max()])
    return int(np.count_nonzero(np.diff(signs))) + 1 if len(signs) else 0


def _stream_error(data: ReducedData, r: int) -> tuple[np.ndarray, np.ndarray]:
    """(L, b) such that |L mean(a) - b| is the L2 error of the mean stream function."""
    chosen = [*range(r), -1]
    values, vectors = np.linalg.eigh(data.extras["stream_products"][np.ix_(chosen, chosen)])
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    return root[:, :r], root[:, r]
