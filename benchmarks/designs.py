"""Design studies: answers for cases that were never run, beside EZyRB, and what they cost."""

import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import jax
import numpy as np
from common import ReportTable, cell, first_and_warm, main, peak_gigabytes, timed
from forecast import typical
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve
from scipy.stats import qmc

import ddvms_jax as dv

LINE, SIDE = np.linspace(0, 1, 200), np.linspace(0, 1, 40)


class Family(NamedTuple):
    solve: object
    low: tuple
    high: tuple
    runs: int
    axes: tuple = ()
    times: np.ndarray | None = None

    def sample(self, count, seed):
        return qmc.scale(
            qmc.LatinHypercube(len(self.low), seed=seed).random(count), self.low, self.high
        )

    def run(self, points):
        return np.array([self.solve(*x) for x in points])

    def fit(self, points, states=None):
        states = self.run(points) if states is None else states
        mesh = dv.Mesh.grid(*self.axes) if self.axes else None
        if self.times is None:
            return dv.fit(dv.Steady(states, points, mesh=mesh), progress=False)
        pairs = zip(states, points, strict=True)
        return dv.fit(
            [dv.Snapshots(u, self.times, parameters=x, mesh=mesh) for u, x in pairs], progress=False
        )


def conduct(*conductivities):
    """A heated square with three stripes, and cold walls."""
    step = sparse.diags([1.0, -1.0], [0, -1], (31, 30))
    along, across = (
        np.interp(np.linspace(0, 2.999, n) // 1, [0, 1, 2], conductivities) for n in (31, 30)
    )
    matrix = sparse.kron(step.T @ sparse.diags(along) @ step, sparse.eye(30))
    matrix += sparse.kron(sparse.diags(across), step.T @ step)
    return spsolve(matrix.tocsc(), np.ones(900)).reshape(30, 30)


def boundary_layer(width, source):
    return np.exp((LINE - 1) / width) + np.sin(source * LINE) * (1 - LINE)


def two_fronts(first, second, height):
    return np.tanh((LINE - first) / 0.015) - height * np.tanh((LINE - second**2) / 0.025)


def hot_spot(x, y, width):
    return np.exp(-((SIDE[:, None] - x) ** 2 + (SIDE - y) ** 2) / width**2)


def resonance(frequency, damping):
    k = np.arange(1, 9)
    return (1 / abs(k**2 - frequency**2 + 1j * damping * frequency)) @ np.sin(
        np.pi * np.outer(k, LINE)
    )


SLOW, SWING = np.linspace(0, 1, 50), np.linspace(0, 25, 150)


def burn(rate, diffusion):
    def change(_, u):
        return diffusion * np.diff(np.r_[u[0], u, u[-1]], 2) / LINE[1] ** 2 + rate * u * (1 - u)

    return solve_ivp(change, (0, 1), np.exp(-((LINE / 0.08) ** 2)), t_eval=SLOW, rtol=1e-7).y.T


def oscillate(stiffness, gain):
    def change(_, y):
        return [y[1], gain * (1 - y[0] ** 2) * y[1] - stiffness * y[0]]

    return solve_ivp(change, (0, 25), [1, 0], t_eval=SWING, rtol=1e-9).y.T


STEADY = {
    "conduction in stripes": Family(conduct, (0.2,) * 3, (5,) * 3, 20, (SIDE[:30],) * 2),
    "a boundary layer": Family(boundary_layer, (0.01, 2), (0.2, 9), 12, (LINE,)),
    "two fronts": Family(two_fronts, (0.15, 0.75, 0.5), (0.4, 0.92, 1.5), 16, (LINE,)),
    "a hot spot": Family(hot_spot, (0.3, 0.3, 0.06), (0.7, 0.7, 0.1), 16, (SIDE, SIDE)),
    "a resonance": Family(resonance, (0.5, 0.3), (3.5, 1.0), 24, (LINE,)),
}
IN_TIME = {
    "a flame, in time": Family(burn, (10, 0.002), (25, 0.005), 9, (LINE,), SLOW),
    "van der Pol, in time": Family(oscillate, (0.8, 0.3), (1.6, 1.0), 9, (), SWING),
}


def answer_with_ezyrb(points, states, cases):
    """POD with all its modes, and each of two interpolations, on parameters of unit range."""
    import ezyrb
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern

    low, width = points.min(axis=0), np.ptp(points, axis=0)
    # With its default kernel, the process takes the runs for noise, and answers with their mean.
    kernel = ConstantKernel() * Matern(np.ones(len(low)), (0.05, 100), nu=2.5)
    process = ezyrb.GPR(kernel, normalizer=False, optimization_restart=3)
    for approximation in (ezyrb.RBF(), process):
        data = ezyrb.Database((points - low) / width, states.reshape(len(states), -1))
        rom = ezyrb.ReducedOrderModel(data, ezyrb.POD("svd"), approximation)
        rom.fit()
        found = rom.predict((cases - low) / width)
        yield np.reshape(getattr(found, "snapshots_matrix", found), (len(cases), *states.shape[1:]))


def measure(family):
    points, cases = family.sample(family.runs, 0), family.sample(10, 1)
    cases = cases.clip(points.min(axis=0), points.max(axis=0))
    states, truth = family.run(points), family.run(cases)

    def size(misses):
        return np.linalg.norm(misses) / np.linalg.norm(truth - states.mean(axis=0))

    rivals = [size(x - truth) for x in answer_with_ezyrb(points, states, cases)]
    rom, seconds = timed(partial(family.fit, points, states))
    found, spread = (np.array(list(map(call, cases))) for call in (rom.solve, rom.spread))
    error, varies = size(found - truth), np.ptp(states, axis=0) > 1e-6 * states.std()
    cover = np.mean((abs(found - truth) <= 1.64 * spread)[:, varies])
    figures = [*rivals, error, error / min(rivals), size(spread), cover, seconds]
    return figures, rom.study.state.tests.recipe


def contest():
    with warnings.catch_warnings(action="ignore"):
        found = {f"{name}, {x.runs} runs": measure(x) for name, x in (STEADY | IN_TIME).items()}
    ratios = np.array([figures[3] for figures, _ in found.values()])
    title = f"Ours over EZyRB's better: typically {typical(ratios):.2g}, worst {ratios.max():.2g}"
    heading = [
        "study",
        "EZyRB, RBF",
        "EZyRB, GPR",
        "ours",
        "ratio",
        "we expected",
        "covered",
        "seconds",
        "by",
    ]
    return [ReportTable(title, heading, [[k, *map(cell, x), by] for k, (x, by) in found.items()])]


def next_runs():
    rows = []
    for name, family in STEADY.items():
        cases, half, errors = family.sample(40, 9), family.runs // 2, []
        truth, ranges = family.run(cases), zip(family.low, family.high, strict=True)
        within = {f"p{k}": ends for k, ends in enumerate(ranges)}
        for seed in range(3):
            points = family.sample(half, seed)
            for _ in range(2):
                points = np.vstack([points, family.fit(points).suggest(half // 2, within=within)])
            for rom in map(family.fit, (points, family.sample(len(points), seed))):
                with warnings.catch_warnings(action="ignore"):
                    misses = np.array(list(map(rom.solve, cases))) - truth
                errors.append(np.linalg.norm(misses) / np.linalg.norm(truth - truth.mean(axis=0)))
        ours, theirs = np.exp(np.log(errors).reshape(-1, 2).mean(axis=0))
        rows.append([name, str(len(points)), ours, theirs, ours / theirs])
    ratio = typical(np.array([x[-1] for x in rows]))
    title = f"Half of the runs suggested, in two batches: {ratio:.2g} of a Latin hypercube's error"
    heading = ["study", "runs", "with suggested runs", "Latin hypercube", "ratio"]
    return [ReportTable(title, heading, [list(map(cell, row)) for row in rows])]


def calibration():
    rows = []
    for name, noise in (("a boundary layer", 0.01), ("two fronts", 0.02), ("a resonance", 0.002)):
        family, random, hits = STEADY[name], np.random.default_rng(0), []
        rom, sensors = family.fit(family.sample(family.runs, 0)), np.arange(3, 200, 7)
        for case in random.uniform(*rom.study.design.box, (50, len(family.low))):
            readings = family.solve(*case)[sensors] + noise * random.normal(size=len(sensors))
            with warnings.catch_warnings(action="ignore"):
                found = rom.calibrate(readings, sensors=sensors, noise=noise)
            hits.append((found.parameters - case) / np.sqrt(np.diag(found.covariance)))
        rows.append(
            [
                name,
                f"{noise:g}",
                f"{np.mean(np.abs(hits) <= 1.645):.0%}",
                cell(np.median(np.abs(hits))),
            ]
        )
    heading = ["study", "noise", "90 % intervals that hold the truth", "median miss, in deviations"]
    return [ReportTable("Calibration from 29 sensors, in 50 draws", heading, rows)]


def solve_lasdi(height, width):
    """Inviscid Burgers by upwind differences and backward Euler, as in the LaSDI papers."""
    x = np.linspace(-3, 3, 1001)[:-1]
    path = [height * np.exp(-(x**2) / (2 * width**2))]
    for _ in range(1000):
        u = path[-1]
        for _ in range(12):
            u = (path[-1] + u * np.roll(u, 1) / 6) / (1 + u / 6)
        path.append(u)
    return np.pad(path, ((0, 0), (0, 1)), "wrap")


def lasdi():
    family = Family(
        solve_lasdi, (0.7, 0.9), (0.9, 1.1), 9, (np.linspace(-3, 3, 1001),), np.linspace(0, 1, 1001)
    )
    points, cases = (
        np.array(list(itertools.product(*np.linspace(family.low, family.high, n).T)))
        for n in (3, 21)
    )
    rom, seconds = timed(partial(family.fit, points))
    truths = ((x, solve_lasdi(*x)) for x in cases)
    worst = max(
        (np.linalg.norm(rom.solve(x) - u, axis=1) / np.linalg.norm(u, axis=1)).max()
        for x, u in truths
    )
    rows = [
        ["ours", "9", f"{worst:.2%}", f"{seconds:.0f}"],
        ["gLaSDI, as its authors report", "25", "2.08%", ""],
    ]
    title = "The LaSDI papers' 1D Burgers problem: the worst error, over all times and 441 cases"
    return [ReportTable(title, ["method", "runs", "error", "seconds"], rows)]


def fit_large(runs, side):
    x, family = np.linspace(0, 1, side), Family(None, (0.3, 0.5, 1), (0.6, 1.5, 3), runs)

    def solve(height, slope, ripple):
        return np.tanh((x - height - 0.1 * slope * x[:, None]) / 0.03) * (2 + np.sin(ripple * x))

    states = np.empty((runs, side, side))
    for row, point in zip(states, points := family.sample(runs, 0), strict=True):
        row[:] = solve(*point)
    data, truth = (
        dv.Steady(states, points, outputs={"mean": states.mean(axis=(1, 2))}),
        solve(0.45, 1, 2),
    )
    del states
    rom, seconds = timed(partial(dv.fit, data, progress=False))
    peak, error = (
        peak_gigabytes(),
        np.linalg.norm(rom.solve([0.45, 1, 2]) - truth) / np.linalg.norm(truth),
    )
    sizes = [
        f"{runs:,}",
        f"{side**2:,}",
        cell(8e-9 * runs * side**2),
        f"{seconds:.0f}",
        f"{peak:.1f}",
    ]
    return [*sizes, cell(error), time_queries(rom, family, "mean")]


def time_queries(rom, family, output):
    many = jax.jit(jax.vmap(partial(rom.solve, output=output)))
    return cell(first_and_warm(partial(many, family.sample(10_000, 3)))[2])


def speed():
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [pool.submit(fit_large, *x).result() for x in ((100, 317), (1000, 317), (100, 1000))]
    family = IN_TIME["van der Pol, in time"]
    pairs = zip(family.run(points := family.sample(9, 0)), points, strict=True)
    runs = [
        dv.Snapshots(u, SWING, parameters=x, outputs={"energy": (u**2).sum(axis=1)})
        for u, x in pairs
    ]
    rom, seconds = timed(partial(dv.fit, runs, progress=False))
    rows.append(
        ["9, in time", "2", "", f"{seconds:.0f}", "", "", time_queries(rom, family, "energy")]
    )
    heading = [
        "runs",
        "unknowns",
        "data, GB",
        "seconds to fit",
        "peak memory, GB",
        "error",
        "seconds for 10,000 queries of an output",
    ]
    return [
        ReportTable(
            "A steady shear layer, and van der Pol's oscillator at 150 times", heading, rows
        )
    ]


if __name__ == "__main__":
    main(
        __file__,
        {
            "contest": contest,
            "next": next_runs,
            "calibration": calibration,
            "lasdi": lasdi,
            "speed": speed,
        },
    )
