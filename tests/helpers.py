import os
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ddvms_jax as dv
from ddvms_jax import placement
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.steppers import as_stepper
from ddvms_jax.dynamics.stepping import Scheme


def slow(*cases):
    """Those of a test's cases that are left to `make validate`. A tuple is several arguments."""
    rows = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*row, marks=pytest.mark.sweep) for row in rows]


def rms_error(rom, problem):
    run = problem.runs[0]
    options = {"parameters": run.parameters, "inputs": run.inputs}
    path = np.asarray(rom.integrate(run.coefficients[0], run.times, **options))
    return np.sqrt(np.mean(np.sum((path - run.coefficients) ** 2, axis=1)))


def random_operators(seed, r, size=1.0):
    random = np.random.default_rng(seed)
    constant, linear, quadratic = (size * random.standard_normal((r,) * n) for n in (1, 2, 3))
    return Operators(constant, linear - 2 * size * np.eye(r), quadratic / r)


def evaluate(operators, a):
    """A plain NumPy right-hand side, for one state or many."""
    c, linear, quadratic = map(
        np.asarray, (operators.constant, operators.linear, operators.quadratic)
    )
    return c + a @ linear.T + np.einsum("ijk,...j,...k->...i", quadratic, a, a)


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def ddvms(*arguments, **options):
    return python("from ddvms_jax.cli.main import main; main()", *arguments, **options)


def foam(*command, case="."):
    home = {"WM_PROJECT_DIR": "/usr/share/openfoam"}  # where Debian's package has it
    environment = home | dict(os.environ)
    return subprocess.run(command, cwd=case, env=environment, check=True, capture_output=True)


def solved(rate, start, times):
    span = (times[0], times[-1])
    return solve_ivp(lambda t, u: rate(u), span, start, "DOP853", times, rtol=1e-10, atol=1e-12).y.T


def lifted(states, unknowns=24):
    """A small system as a field."""
    shapes = np.linalg.qr(np.random.default_rng(1).standard_normal((unknowns, states.shape[1])))[0]
    return states @ shapes.T


def with_noise(states, fraction, seed=0):
    spread = np.sqrt(states.var(axis=0).mean())
    return states + fraction * spread * np.random.default_rng(seed).standard_normal(states.shape)


def relative(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def lorenz96(u, forcing=8.0):
    return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + forcing


def predator_prey(v):
    return np.array([v[0] * (1.2 - v[1]), 0.8 * v[1] * (v[0] - 1)])


def wave(times, harmonics=1, points=24):
    """A travelling wave. Each harmonic is a third of the one before."""
    phase = np.linspace(0, 2 * np.pi, points, endpoint=False) - 2 * np.asarray(times)[:, None]
    return sum(np.cos(k * phase + k) / 3 ** (k - 1) for k in range(1, harmonics + 1))


def linear_fit(snapshots, r=2, **options):
    """For tests of what goes into a fit and comes out, which need no search."""
    family = dv.Family(dv.Linear(constant=True), dv.Ridge(), dv.StableLinear())
    quick = {"families": family, "closure": "2s", "trust": False, "bounded": False}
    return dv.fit(snapshots, r=r, **quick | options)


def put(name, *rows, end="\n", gap=","):
    """A text file. A row is a line, or its cells."""
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = (row if isinstance(row, str) else gap.join(map(str, row)) for row in rows)
    path.write_text("\n".join(lines) + end)
    return str(name)


def with_equation(rom, model=None, stepper=None, max_step=None):
    """The same model with other terms, or stepped in another way."""
    scheme = Scheme(as_stepper(stepper or rom.scheme.stepper), max_step or rom.max_step)
    return replace(rom, dynamics=Equation(model or rom.model, scheme, rom.dynamics.smoothing))


@contextmanager
def accelerator(forced=False):
    """As if JAX's default device were a GPU. The last CPU device stands in for it.

    Gives the list of the launches that it gets.
    """
    cpu, launches = jax.local_devices(backend="cpu"), []
    devices = placement.Devices((cpu[0],), (cpu[-1],), forced)

    def listen(event, **details):
        if event == placement.LAUNCH:
            launches.append(SimpleNamespace(**details))

    listed = placement._list_devices
    jax.monitoring.register_event_listener(listen)
    try:
        with patch.object(placement, "_list_devices", lambda x: listed(x) if x else devices):
            yield launches
    finally:
        jax.monitoring.unregister_event_listener(listen)
