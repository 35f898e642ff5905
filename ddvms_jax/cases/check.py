"""The main job on the default device and on the CPU, to see that they agree."""

import json
import os
import subprocess
import sys
import time
from dataclasses import asdict, dataclass
from typing import Any

import jax
import numpy as np

from ddvms_jax.dynamics.arrays import algebra
from ddvms_jax.pipeline import fit
from ddvms_jax.snapshots import Snapshots
from fom.burgers import Burgers
from fom.qge import QGE

#: Round-off may decide a near tie, and two tied models forecast alike only to about this.
TOLERANCES = {"forecast with the equation": 1e-3, "forecast from noisy data": 1e-2}
TOLERANCES |= {"gradient": 1e-2, "float32 ocean steps": 1e-4}


@dataclass(frozen=True)
class Outcome:
    """For each job, its result, and the seconds of its first and its second run."""

    device: str
    results: dict[str, list[float]]
    seconds: dict[str, list[float]]


def run_jobs() -> Outcome:
    solver, times = Burgers(5e-3, 128, dt=5e-3), np.linspace(0, 0.7, 141)
    clean, ahead = Snapshots(solver.solve(times), times), np.linspace(0.7, 0.8, 5)
    noisy = Snapshots(
        clean.states + 0.01 * np.random.default_rng(0).standard_normal((141, 127)), times
    )
    roms: list[Any] = []

    def with_equation() -> Any:
        roms.append(fit(clean, solver, r=5, trust=False))
        return roms[-1].forecast(ahead)

    def gradient() -> Any:
        start = roms[-1].project(clean.states[0])
        return jax.grad(lambda a: (roms[-1].integrate(a, times[:20])[-1] ** 2).sum())(start)

    def ocean() -> Any:
        basin = QGE((33, 65), dtype="float32")
        return basin.observe(basin.advance(basin.start(), 0.02))["states"]

    def from_noise() -> Any:
        return fit(noisy, r=3, closure="2s", trust=False).forecast(ahead)

    results: dict[str, list[float]] = {}
    seconds: dict[str, list[float]] = {}
    for name, job in zip(TOLERANCES, (with_equation, from_noise, gradient, ocean), strict=True):
        seconds[name] = []
        for _ in range(2):
            start = time.perf_counter()
            results[name] = np.ravel(job()).tolist()
            seconds[name].append(time.perf_counter() - start)
    device = jax.local_devices()[0]
    return Outcome(f"{device.device_kind}, fits in {algebra().__name__}", results, seconds)


def on_the_cpu() -> Outcome:
    """In a process of its own, since JAX chooses its default device once."""
    settings = {"JAX_PLATFORMS": "cpu", "DDVMS_ALGEBRA": "numpy", "DDVMS_QUIET": "1"}
    command = [sys.executable, "-m", __name__]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"The run on the CPU failed: {done.stderr.strip()[-300:]}")
    return Outcome(**json.loads(done.stdout.splitlines()[-1]))


def differences(first: Outcome, second: Outcome) -> dict[str, float]:
    pairs = {name: np.array([first.results[name], second.results[name]]) for name in TOLERANCES}
    return {
        name: float(np.linalg.norm(a - b) / np.linalg.norm(b)) for name, (a, b) in pairs.items()
    }


if __name__ == "__main__":
    print(json.dumps(asdict(run_jobs())))
