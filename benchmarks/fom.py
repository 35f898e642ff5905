"""The full-order solvers: their speed, and the Schaefer-Turek benchmarks."""

import numpy as np
import scipy.fft
import scipy.sparse as sp
from common import ReportTable, main, peak_gigabytes, timed
from scipy.sparse.linalg import splu

from ddvms_jax.cases import get_case, prepare
from ddvms_jax.search.sampling import sampling_error
from fom import navier_stokes as ns
from fom.navier_stokes.space import on_both_components
from fom.qge import QGE
from fom.qge.transforms import kept_modes


class PlainQGE:
    """RK4 on SciPy's transforms, with the same modes, precision and step rule."""

    def __init__(self, solver, dtype):
        self.cells = tuple(points - 1 for points in solver.shape)
        self.modes = tuple(map(kept_modes, solver.shape))
        m, n = np.arange(1, self.modes[0] + 1)[:, None], np.arange(1, self.modes[1] + 1)
        self.kx, self.ky = (np.pi * m).astype(dtype), (np.pi * n / 2).astype(dtype)
        self.k2, self.cfl = self.kx**2 + self.ky**2, solver.cfl
        self.reynolds, self.rossby = float(solver.reynolds), float(solver.rossby)
        odd = (m + m.T) % 2
        self.beta = (4 / np.pi * odd * m / np.where(odd, m**2 - m.T**2, 1)).astype(dtype)
        self.wind = (-4 / (np.pi * m) * (m % 2) * (n == 2)).astype(dtype)

    def to_cells(self, spectrum, cosine_axis):
        for axis in (0, 1):
            if axis == cosine_axis:
                spectrum = np.pad(spectrum, [(int(axis == 0), 0), (int(axis == 1), 0)])
            transform = scipy.fft.dct if axis == cosine_axis else scipy.fft.dst
            spectrum = transform(spectrum, 3, self.cells[axis], axis, workers=-1) / 2
        return spectrum

    def rate(self, w):
        psi = w / self.k2
        u, v = self.to_cells(self.ky * psi, 1), -self.to_cells(self.kx * psi, 0)
        jacobian = u * self.to_cells(self.kx * w, 0) + v * self.to_cells(self.ky * w, 1)
        advection = (
            scipy.fft.dstn(jacobian, 2, workers=-1)[: self.modes[0], : self.modes[1]] / u.size
        )
        forcing = (self.beta @ (self.kx * psi) + self.wind) / self.rossby
        return forcing - self.k2 * w / self.reynolds - advection, u, v

    def advance(self, w, left):
        linear = self.k2.max() / self.reynolds + 1 / (2 * np.pi * self.rossby)
        while left > 0:
            k1, u, v = self.rate(w)
            frequency = np.max(np.abs(u) * self.kx.max() + np.abs(v) * self.ky.max()) + linear
            dt = left / int(np.ceil(left / min(self.cfl / frequency, self.rossby / 4)))
            k2 = self.rate(w + dt / 2 * k1)[0]
            k3 = self.rate(w + dt / 2 * k2)[0]
            w, left = w + dt / 6 * (k1 + 2 * (k2 + k3) + self.rate(w + dt * k3)[0]), left - dt
        return w


def unfolded(state, modes):
    spectrum = np.asarray(state["spectrum"]).transpose(2, 0, 3, 1)
    return spectrum.reshape(2 * len(spectrum), -1)[: modes[0], : modes[1]]


def qge():
    coarse = QGE((65, 129))
    spun_up = coarse.observe(coarse.advance(coarse.start(), 6.0))["states"]
    rows = []
    for n, span in ((129, 0.05), (257, 0.005)):
        inner = scipy.fft.dstn(np.asarray(spun_up)[1:-1, 1:-1], 1, norm="forward")
        vorticity = np.pad(scipy.fft.idstn(inner, 1, s=(n - 2, 2 * n - 3), norm="forward"), 1)
        for dtype in (np.float32, np.float64):
            solver = QGE((n, 2 * n - 1), dtype=dtype)
            plain, start = PlainQGE(solver, dtype), solver.start(vorticity)
            _, compiling = timed(lambda s=solver, x=start: s.advance(x, 1e-9))
            end, ours = timed(lambda s=solver, x=start, t=span: s.advance(x, t), 2)
            w, theirs = timed(
                lambda p=plain, x=start, t=span: p.advance(unfolded(x, p.modes), t), 2
            )
            difference = np.linalg.norm(unfolded(end, plain.modes) - w) / np.linalg.norm(w)
            speeds = [f"{span / ours:.3g}", f"{span / theirs:.3g}", f"{theirs / ours:.1f}"]
            costs = [f"{compiling:.1f}", f"{difference:.0e}", f"{80 * ours / span / 3600:.2g}"]
            rows.append([f"{n} x {2 * n - 1}", dtype.__name__, *speeds, *costs])
    headings = ["grid", "precision", "ours", "SciPy", "speed-up", "compilation, s", "difference"]
    title = "Ocean solver: simulated time a second, from a spun-up state"
    return [ReportTable(title, [*headings, "hours to t = 80, extrapolated"], rows)]


def step_cost():
    solver = ns.NavierStokes(ns.cylinder_flow(100), 0.002)
    state = solver.advance(solver.start(), 0.06)
    state, ours = timed(lambda: solver.advance(state, 0.26))
    ours, memory = ours / 100, peak_gigabytes()
    matrix, load = solver.step_system(state)
    nodes = solver.space.basis.get_dofs().all()
    divergence, velocity = solver.space.divergence(), state["velocities"][0].ravel()
    whole = sp.block_array([[on_both_components(matrix), divergence.T], [divergence, None]]).tocsr()
    free = np.setdiff1d(np.arange(whole.shape[0]), [*(2 * nodes), *(2 * nodes + 1), load.size])
    solution = np.pad(velocity, (0, divergence.shape[0]))
    right = np.pad(load.ravel(), (0, divergence.shape[0])) - whole @ solution
    system = whole[free][:, free].tocsc()
    change, theirs = timed(lambda: splu(system).solve(right[free]))
    solution[free] += change
    following = solver.advance(state, 0.262)["velocities"][0].ravel()
    rows = [
        ["ours, mean of 100 whole steps, seconds", f"{ours:.3f}"],
        ["SuperLU with default options on the saddle-point matrix, seconds", f"{theirs:.1f}"],
        ["speed-up", f"{theirs / ours:.0f}"],
        ["our peak memory, GB", f"{memory:.2f}"],
        [
            "largest difference in velocity",
            f"{np.abs(following - solution[: load.size]).max():.0e}",
        ],
        [
            "largest entry of the assembled divergence",
            f"{np.abs(divergence @ following).max():.0e}",
        ],
    ]
    return [
        ReportTable(f"One cylinder step, {load.size:,} velocity unknowns", ["", "measured"], rows)
    ]


def period(times, signal):
    """The mean time between upward crossings of the mean."""
    x = signal - signal.mean()
    i = np.flatnonzero((x[:-1] < 0) & (x[1:] >= 0))
    return np.diff(times[i] - x[i] * (times[i + 1] - times[i]) / (x[i + 1] - x[i])).mean()


def turek():
    mesh = ns.cylinder_mesh(3000)
    steady = ns.NavierStokes(ns.cylinder_flow(20, mesh, free_outflow=True, mean_inflow=0.2), 0.1)
    forces = steady.observe(steady.advance(steady.start(), 20))
    shedding = ns.NavierStokes(ns.cylinder_flow(100, mesh, free_outflow=True), 0.002)
    state, history, times = shedding.start(), [], np.arange(6, 7, 0.002)
    for time in times:
        state = shedding.advance(state, time)
        history.append([shedding.observe(state)[name] for name in ("drag", "lift")])
    drag, lift = np.transpose(history)
    rows = [
        ["2D-1 drag", f"{forces['drag']:.4f}", "5.5795"],
        ["2D-1 lift", f"{forces['lift']:.6f}", "0.010619"],
        ["2D-2 maximum drag", f"{drag.max():.4f}", "3.22 to 3.24"],
        ["2D-2 maximum lift", f"{lift.max():.4f}", "0.98 to 1.01"],
        ["2D-2 Strouhal number", f"{0.1 / period(times, lift):.4f}", "0.295 to 0.305"],
    ]
    title = f"Schaefer-Turek benchmarks, {shedding.space.nodes.size:,} velocity unknowns"
    return [ReportTable(title, ["", "measured", "reference (Schaefer and Turek)"], rows)]


def shedding():
    """Whether the mesh, the outflow or the spin-up gives the paper's period of 0.442."""
    rows = []
    for triangles, free, starts in (
        (4000, False, (1, 4, 14)),
        (4000, True, (4,)),
        (17000, False, (3,)),
    ):
        flow = ns.cylinder_flow(500, ns.cylinder_mesh(triangles), free_outflow=free)
        solver, history = ns.NavierStokes(flow, 0.002), []
        state, times = solver.start(), np.arange(0.002, starts[-1] + 3, 0.002)
        for time in times:
            state = solver.advance(state, time)
            history.append([solver.observe(state)[name] for name in ("lift", "kinetic_energy")])
        for start in starts:
            seen = (start <= times) & (times < start + 3)
            run = [f"{triangles:,}", "free" if free else "prescribed", f"{start} to {start + 3}"]
            rows.append(run + [x for signal in np.array(history)[seen].T for x in peaks(signal)])
    headings = ["triangles", "outflow", "t", "lift", "at 0.442", "energy", "at 0.442"]
    title = "Re = 500: each spectrum's strongest period, and its height at 0.442 over that peak"
    return [ReportTable(title, headings, rows)]


def peaks(signal, dt=0.002):
    counts = np.arange(len(signal))
    varying = signal - np.polynomial.Polynomial.fit(counts, signal, 3)(counts)
    heights = np.abs(np.fft.rfft(varying * np.hanning(len(signal)), 2**17))
    frequencies = np.fft.rfftfreq(2**17, dt)
    share = np.interp(1 / 0.442, frequencies, heights) / heights.max()
    return f"{1 / frequencies[heights.argmax()]:.3f}", f"{share:.0e}"


def runs():
    def bundled(case):
        return prepare.reduced_data(case, case.regimes["reconstructive"], case.ranks)

    rows = []
    for case in map(get_case, ("cylinder-re100", "cylinder-re500", "cylinder-re1000")):
        data = bundled(case)
        measured = period(data.times, data.coefficients[:, 0])
        rows.append([f"{case.name}: period of the first mode", f"{measured:.4f}", str(case.period)])
    ocean = bundled(get_case("qge"))
    for name, key, factor, published in (
        ("squared L2 norm of the mean stream function", "stream_products", 1, "1.86"),
        ("kinetic energy of the mean flow", "energy_products", 0.5, "45.5"),
    ):
        products = factor * ocean.extras[key]
        # To first order, the mean's luck moves its square by twice its product with the mean.
        luck = sampling_error(2 * ocean.coefficients @ products[:-1, -1:])
        rows.append([f"qge: {name}", f"{products[-1, -1]:.3g} ± {luck:.2g}", published])
    return [ReportTable("The bundled runs", ["", "measured", "published"], rows)]


def settling():
    case, rows = get_case("qge"), []
    data = prepare.reduced_data(case, case.regimes["reconstructive"], case.ranks)
    times, energy = data.times[:: case.stride], data.extras["kinetic_energy"]
    enstrophy = (np.sum(data.coefficients**2, axis=1) + data.extras["remainder"]) / 2
    for run in np.split(np.arange(len(times)), times.searchsorted(data.settings["seams"])):
        for half in np.array_split(run, 2):
            series = energy[half, None], enstrophy[:: case.stride][half, None]
            means = (f"{x.mean():,.0f} ± {sampling_error(x):,.0f}" for x in series)
            rows.append([f"{times[half[0]]:.1f} to {times[half[-1]]:.1f}", *means])
    headings = ["t", "kinetic energy", "enstrophy"]
    return [ReportTable("The bundled ocean: means over each half of each run", headings, rows)]


def pressure():
    rows = []
    for triangles in (1200, 4000, 8500):
        flow = ns.cylinder_flow(20, ns.cylinder_mesh(triangles), free_outflow=True, mean_inflow=0.2)
        solver = ns.NavierStokes(flow, 0.5)
        values = solver.pressure(solver.advance(solver.start(), 40))
        front, back = (
            values[np.linalg.norm(solver.space.nodes - [x, 0.2], axis=1).argmin()]
            for x in (0.15, 0.25)
        )
        rows.append(
            [f"{triangles:,}", f"{front - back:.5f}", f"{(front - back) / 0.11752 - 1:+.2%}"]
        )
    headings = ["triangles", "measured", "against Schaefer and Turek's 0.11752"]
    return [ReportTable("The pressure difference across the cylinder in case 2D-1", headings, rows)]


if __name__ == "__main__":
    sections = (step_cost, qge, turek, pressure, shedding, runs, settling)
    main(__file__, {section.__name__: section for section in sections})
