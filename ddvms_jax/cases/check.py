"""The main job on the default device and on the CPU, to see that they agree."""

import json
import os
import pkgutil
import subprocess
import sys
import time
from dataclasses import asdict, dataclass
from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ddvms_jax.pipeline import fit
from ddvms_jax.placement import find_devices, using
from ddvms_jax.recipes.memory.lags import Lags
from ddvms_jax.recipes.memory.methods import RIDGES, ManySteps, OneStep
from ddvms_jax.recipes.memory.records import Records
from ddvms_jax.snapshots import Snapshots
from fom.burgers import Burgers
from fom.qge import QGE

#: Round-off may decide a near tie, and two tied models forecast alike only to about this.
TOLERANCES = {"forecast with the equation": 1e-3, "forecast from noisy data": 1e-2}
TOLERANCES |= dict.fromkeys(("gradient", "ensemble", "filter", "fit to many steps"), 1e-2)
TOLERANCES |= {"float32 ocean steps": 1e-4, "default fit of one sensor": 1e-2}


@dataclass(frozen=True)
class DeviceResults:
    """For each job, its result, and the seconds of its first and its second run."""

    device: str
    results: dict[str, list[float]]
    seconds: dict[str, list[float]]


def run_jobs() -> DeviceResults:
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

    def ensemble() -> Any:
        return roms[-1].sample(ahead, members=8)

    def filtered() -> Any:
        sensors = [20, 60, 100]
        return (
            roms[-1].assimilate(noisy.states[:, sensors], times, sensors=sensors, noise=0.01).states
        )

    def ocean() -> Any:
        basin = QGE((33, 65), dtype="float32")
        return basin.observe(basin.advance(basin.start(), 0.02))["states"]

    def from_noise() -> Any:
        return fit(noisy, r=3, closure="2s", trust=False).forecast(ahead)

    results: dict[str, list[float]] = {}
    seconds: dict[str, list[float]] = {}
    # These jobs are small, so they are forced onto the device. The last is placed as a user's is.
    large = (with_equation, from_noise, gradient, ensemble, filtered, many_steps, ocean)
    jobs = [*(using(find_devices()._replace(forced=True))(job) for job in large), fit_by_default]
    for name, job in zip(TOLERANCES, jobs, strict=True):
        seconds[name] = []
        for _ in range(2):
            start = time.perf_counter()
            results[name] = np.ravel(job()).tolist()
            seconds[name].append(time.perf_counter() - start)
    return DeviceResults(jax.local_devices()[0].device_kind, results, seconds)


def fit_by_default() -> Any:
    """The forecast of a fit that chooses its memory, and tests itself."""
    swing = _make_swing(noise=1e-4)
    return fit(Snapshots(swing, np.arange(len(swing)))).forecast(len(swing) + np.arange(10))


def many_steps() -> Any:
    """The weights of a model with memory."""
    records = Records((_make_swing(noise=0.01),), np.empty((1, 0)), np.ones(1), inputs=0)
    return ManySteps(OneStep(Lags(2), RIDGES[-1])).fit(records).free()


def _make_swing(noise: float) -> Float[np.ndarray, "times 1"]:
    """What one sensor sees of a swing that dies slowly."""
    ticks, random = np.arange(120.0)[:, None], np.random.default_rng(0)
    return np.exp(-0.005 * ticks) * np.cos(0.5 * ticks) + noise * random.standard_normal((120, 1))


def find_idle_plugins() -> list[str]:
    """JAX's plugins for accelerators, if it runs on the CPU without having been asked to."""
    if jax.default_backend() != "cpu" or str(jax.config.values["jax_platforms"]).startswith("cpu"):
        return []
    # JAX looks in the same two places.
    names = {entry.value for entry in entry_points(group="jax_plugins")}
    if package := find_spec("jax_plugins"):
        found = pkgutil.iter_modules(package.submodule_search_locations, "jax_plugins.")
        names |= {module.name for module in found}
    return sorted(names)


def on_the_cpu() -> DeviceResults:
    """In a process of its own, since JAX chooses its default device once."""
    settings = {"JAX_PLATFORMS": "cpu", "DDVMS_ALGEBRA": "numpy", "DDVMS_QUIET": "1"}
    command = [sys.executable, "-m", __name__]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"The run on the CPU failed: {done.stderr.strip()[-300:]}")
    return DeviceResults(**json.loads(done.stdout.splitlines()[-1]))


def differences(first: DeviceResults, second: DeviceResults) -> dict[str, float]:
    pairs = {name: np.array([first.results[name], second.results[name]]) for name in TOLERANCES}
    return {
        name: float(np.linalg.norm(a - b) / np.linalg.norm(b)) for name, (a, b) in pairs.items()
    }


if __name__ == "__main__":
    print(json.dumps(asdict(run_jobs())))
