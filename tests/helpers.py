import subprocess
import sys

import numpy as np

from ddvms_jax.dynamics.operators import Operators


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
