import os
import tempfile
from pathlib import Path

from jaxtyping import install_import_hook

# Shapes in these modules' signatures are enforced while the tests run.
install_import_hook(
    [
        "ddvms_jax.closure.conserving",
        "ddvms_jax.dynamics.linear_solve",
        "ddvms_jax.dynamics.derivatives",
        "ddvms_jax.reduction.sharding",
        "fom.qge.transforms",
    ],
    "beartype.beartype",
)
# Subprocesses inherit these: they share compilations, and leave the user's own cache alone.
_cache = Path(tempfile.gettempdir(), "ddvms-test-cache")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_cache))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import models  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import Phase, settings  # noqa: E402

import ddvms_jax as dv  # noqa: E402
from fom.burgers import Burgers  # noqa: E402

# Shrinking a failure would take a hundred fits.
_quick = {"max_examples": 12, "phases": (Phase.explicit, Phase.generate), "deadline": None}
settings.register_profile("quick", derandomize=True, database=None, **_quick)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def solver():
    return Burgers(viscosity=5e-3, mesh=128, dt=5e-3)


@pytest.fixture(scope="session")
def snapshots(solver):
    times = np.linspace(0, 1, 201)
    return dv.Snapshots(solver.solve(times), times, mesh=dv.Mesh.grid(np.asarray(solver.x)))


@pytest.fixture(scope="session")
def basis(solver, snapshots):
    return dv.pod(snapshots, 4, inner_product=solver.mass)


@pytest.fixture(scope="session")
def problem(solver, snapshots, basis):
    return dv.reduce(snapshots, solver, basis)


@pytest.fixture(scope="session")
def rom(problem):
    return dv.select(problem, horizon=1.0, budget=200)


@pytest.fixture(scope="session")
def oscillator():
    return models.oscillator()


@pytest.fixture(scope="session")
def resonator():
    return models.resonator()


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
