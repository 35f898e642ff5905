"""Inputs and parameters learned from snapshots alone, beside opinf, on values never seen."""

import warnings
from dataclasses import dataclass
from itertools import product

import numpy as np
import opinf
from common import ReportTable, expected_error, main
from problems import solved
from scipy.interpolate import CubicSpline

import ddvms_jax as dv

POINTS = 96
X = np.arange(1, POINTS + 1) / (POINTS + 1)


def second_difference(u, left=0.0):
    return np.diff(u, 2, prepend=left, append=0) * (POINTS + 1) ** 2


def advection(u):
    squares = np.pad(u**2, 1)
    return -(squares[2:] - squares[:-2]) * (POINTS + 1) / 4


def signal(seed):
    random = np.random.default_rng(seed)
    frequencies, phases = random.uniform(0.5, 7, 6), random.uniform(0, 2 * np.pi, 6)
    return lambda t: np.sin(np.multiply.outer(t, frequencies) + phases).sum(axis=-1) / 3


@dataclass(frozen=True)
class Family:
    """`rate(u, v, *parameters)`. The last of `parameters` and of `signals` is the unseen one."""

    rate: object
    start: np.ndarray
    until: float
    r: int
    form: str
    parameters: tuple = ()
    signals: tuple = ()

    def runs(self):
        times = np.linspace(0, self.until, 301)
        for values, v in zip(
            self.parameters or [()] * 3, self.signals or [None] * 99, strict=False
        ):
            states = solved(
                lambda t, u: self.rate(u, v and v(t), *values), self.start, times, "LSODA"
            )
            yield dv.Snapshots(states, times, parameters=values or None, inputs=v and v(times))


def heat(u, v, diffusivity=0.05):
    return diffusivity * second_difference(u, v)


def forced_burgers(u, v, viscosity=0.02):
    drift = -0.3 * np.diff(u, prepend=0) * (POINTS + 1)
    return (
        viscosity * second_difference(u)
        + advection(u)
        + drift
        + (0.3 + v) * np.exp(-60 * (X - 0.3) ** 2)
    )


def fisher(u, _, diffusivity, growth):
    return diffusivity * second_difference(u) + growth * u * (1 - u)


SIGNALS, BUMP = tuple(map(signal, range(5))), np.sin(np.pi * X) * np.exp(-8 * (X - 0.3) ** 2)
FAMILIES = {
    "heat, driven at its boundary": Family(heat, 0 * X, 6, 6, "cAB", signals=SIGNALS[:3]),
    "forced Burgers with a drift": Family(forced_burgers, 0 * X, 6, 8, "cAHB", signals=SIGNALS[:3]),
    "Burgers, viscosity": Family(
        lambda u, _, nu: nu * second_difference(u) + advection(u),
        BUMP,
        1.5,
        6,
        "cAH",
        parameters=((0.01,), (0.02,), (0.03,), (0.04,), (0.025,)),
    ),
    "Fisher, diffusivity and growth": Family(
        fisher,
        0.3 * BUMP,
        2,
        6,
        "cAH",
        parameters=(*product((0.01, 0.02, 0.03), (1.0, 2.0, 3.0)), (0.015, 2.4)),
    ),
    "forced Burgers, input and viscosity": Family(
        forced_burgers,
        0 * X,
        6,
        8,
        "cAHB",
        ((0.01,), (0.02,), (0.03,), (0.04,), (0.025,)),
        SIGNALS,
    ),
}
CONDITIONS = {"clean": (0.0, 1), "2 % noise": (0.02, 1), "every 10th": (0.0, 10)}


def spoiled(run, noise, every, seed):
    run = run.between(every=every)
    size = noise * np.sqrt(run.states.var(axis=0).mean())
    states = run.states + size * np.random.default_rng(seed).standard_normal(run.states.shape)
    return dv.Snapshots(states, run.times, parameters=run.parameters, inputs=run.inputs)


def between_samples(run):
    spline = CubicSpline(run.times, run.inputs[:, 0])
    return lambda t: np.atleast_1d(spline(t))


def inferred(runs, test, family, modes):
    """opinf is told the equation's form. It picks its ridge weight on the training runs."""
    times, operators = runs[0].times, opinf.operators
    tables, count = [(run.states @ modes).T for run in runs], len(runs)
    fitting = {"train_time_domains": times, "states": tables, "gridsearch_only": True}
    options = {"method": "LSODA", "rtol": 1e-6, "atol": 1e-9}
    if test.inputs is not None:
        fitting["input_functions"] = [between_samples(run) for run in runs]
    solver, slopes = opinf.lstsq.L2Solver(1.0), opinf.ddt.UniformFiniteDifferencer(times, "ord6")
    arguments = [test.states[0] @ modes, test.times]
    if test.parameters is None:
        model = opinf.models.ContinuousModel(family.form, solver=solver)
        rom = opinf.ROM(model=model, ddt_estimator=slopes)
    else:
        terms = [operators.ConstantOperator(), operators.QuadraticOperator()]
        if len(test.parameters) == 2:
            terms[1] = operators.AffineQuadraticOperator(lambda mu: mu[1:], nterms=1)
        terms += [
            operators.AffineLinearOperator(
                lambda mu: np.append(1, mu), nterms=1 + len(test.parameters)
            )
        ]
        terms += [operators.InputOperator()] * ("B" in family.form)
        model = opinf.models.ParametricContinuousModel(terms, solver=solver)
        rom = opinf.ParametricROM(model=model, ddt_estimator=slopes)
        fitting["parameters"], arguments = (
            [run.parameters for run in runs],
            [test.parameters, *arguments],
        )
    if test.inputs is not None:
        arguments.append(between_samples(test))
    weights = np.sqrt(count) * np.linalg.norm(tables[0]) * np.logspace(-8, 0, 17)
    try:
        rom.fit_regselect_continuous(weights, **fitting, predict_options=options)
    except RuntimeError:
        return np.nan
    states = rom.predict(*arguments, **options).T @ modes.T
    return states if len(states) == len(test) else np.nan


def contest(chosen=FAMILIES, peer=inferred):
    warnings.simplefilter("ignore")
    rows = []
    for name, family in chosen.items():
        *exact, test = family.runs()

        def error(states):
            return np.linalg.norm(states - test.states) / np.linalg.norm(test.states)

        for condition, spoiling in CONDITIONS.items():
            runs = [spoiled(run, *spoiling, seed) for seed, run in enumerate(exact)]
            rom = dv.fit(runs, r=family.r, center=False)
            drive = {"parameters": test.parameters, "inputs": test.inputs}
            ours, modes = error(rom.predict(test.states[0], test.times, **drive)), rom.basis.modes
            theirs, floor = (
                error(peer(runs, test, family, modes)),
                error(test.states @ modes @ modes.T),
            )
            trust = rom.trust.unseen or rom.trust
            claim = expected_error(trust, trust.span())
            cells = [
                f"{x:.2g}" if np.isfinite(x) else "failed" for x in (floor, theirs, ours, claim)
            ]
            ratio = f"{ours / theirs:.2f}" if np.isfinite(theirs) else "-"
            rows.append([name, condition, str(family.r), *cells, ratio])
    headings = ["problem", "data", "r", "floor", "opinf", "ours", "we expect", "ours / opinf"]
    return [
        ReportTable(
            "Relative error of the full state, at an unseen input or parameter", headings, rows
        )
    ]


def wake():
    from fom import navier_stokes as ns

    solver = ns.NavierStokes(
        ns.cylinder_flow(100, ns.cylinder_mesh(2000), free_outflow=True), 0.004
    )
    times, rows = 9 + 0.012 * np.arange(200), []
    state = solver.start()
    for time in times:
        state = solver.advance(state, time)
        seen = solver.observe(state)
        rows.append((seen["states"], solver.pressure(state), seen["lift"], seen["drag"]))
    velocity, pressure, lift, drag = map(np.array, zip(*rows, strict=True))
    outputs = {"pressure": pressure, "lift": lift, "drag": drag}
    snapshots = dv.Snapshots(velocity, times, outputs=outputs).between(stop=times[139])
    rom = dv.fit(snapshots, r=8, inner_product=solver.mass, center=True)
    found, cells = rom.outputs(rom.forecast_coefficients(times[140:])), []
    for name, truth in outputs.items():
        miss, claim = found[name] - truth[140:], expected_error(rom.trust, times[140:], name)
        largest = np.abs(miss).max() / (np.ptp(truth, axis=0).max() / 2)
        errors = (
            np.linalg.norm(miss) / np.linalg.norm(truth[140:]),
            claim,
            largest,
        )
        cells.append([name, *(f"{100 * error:.2g} %" for error in errors)])
    headings = ["output", "relative error", "we expect", "largest miss / amplitude"]
    return [
        ReportTable(
            "A cylinder wake at Re = 100 and r = 8: a forecast of the last 30 %", headings, cells
        )
    ]


if __name__ == "__main__":
    main(__file__, {"contest": contest, "wake": wake})
