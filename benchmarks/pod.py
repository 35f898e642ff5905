"""POD against pyMOR and opinf, and a fit to files larger than its memory.

The large files are written to the temporary folder, which needs 10 GB free.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse as sp
from common import ReportTable, main, timed

import ddvms_jax as dv

FIT = """
import json, sys, time
from common import peak_gigabytes
import numpy as np, scipy.sparse as sp, ddvms_jax as dv
dv.fit
start = time.perf_counter()
snapshots = dv.load_snapshots(sys.argv[1])
n = snapshots.states.shape[1]
mass = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr") / (6 * n)
rhs = lambda u: (np.roll(u, 1) - np.roll(u, -1)) * (n / 2)
rom = dv.fit(snapshots, rhs, r=7, inner_product=mass)
print(json.dumps([time.perf_counter() - start, peak_gigabytes(), rom.selection.error]))
"""


def pulse(times, unknowns):
    """A bump that travels round a ring at unit speed."""
    angle, phase = 2 * np.pi * np.arange(unknowns) / unknowns, 2 * np.pi * times
    cosine = np.column_stack([np.cos(phase), np.sin(phase)]) @ [np.cos(angle), np.sin(angle)]
    return np.exp(20 * (cosine - 1))


def peers():
    import opinf
    from pymor.algorithms.pod import pod
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    rows, r = [], 20
    for count, unknowns in ((1000, 2000), (500, 100_000), (5000, 10_000)):
        times = np.linspace(0, 0.8, count)
        states = pulse(times, unknowns)
        bands = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(unknowns,) * 2)
        mass, columns = sp.csr_array(bands / (6 * unknowns)), np.ascontiguousarray(states.T)
        vectors, product = NumpyVectorSpace.from_numpy(states.T), NumpyMatrixOperator(mass)
        methods = {
            "ours": lambda: (
                dv.pod(dv.Snapshots(states, times), r, inner_product=mass, spare=False).modes
            ),
            "pyMOR, method of snapshots": lambda: pod(vectors, product, modes=r)[0].to_numpy(),
        }
        # opinf takes a mass matrix only as a dense array, which does not fit for the large case.
        weights = mass.toarray() if unknowns <= 5000 else None
        if weights is not None:
            basis = opinf.basis.PODBasis
            methods["opinf, method of snapshots, dense mass"] = lambda: (
                basis(num_vectors=r, weights=weights, svdsolver="method-of-snapshots")
                .fit(columns)
                .entries
            )
        seconds = {}
        for name, method in methods.items():
            modes, seconds[name] = timed(method, 2)
            rest = columns - modes @ ((mass @ modes).T @ columns)
            missed = np.sqrt(np.vdot(rest, mass @ rest) / np.vdot(columns, mass @ columns))
            skew = np.abs(modes.T @ (mass @ modes) - np.eye(r)).max()
            speed = [f"{seconds[name]:.2f}", f"{seconds[name] / seconds['ours']:.2f}"]
            rows.append([f"{count} x {unknowns:,}", name, *speed, f"{missed:.6e}", f"{skew:.0e}"])
    headings = [
        "snapshots",
        "method",
        "seconds",
        "time / ours",
        "projection error",
        "orthonormality",
    ]
    return [ReportTable(f"In-memory POD with a mass matrix, r = {r}", headings, rows)]


def large():
    rows, times = [], np.linspace(0, 1, 1000)
    for gigabytes in (1, 10):
        unknowns = gigabytes * 125_000
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "large.h5")
            with h5py.File(path, "w") as file:
                file["t"], states = times, file.create_dataset("u", (len(times), unknowns), "f8")
                for first in range(0, len(times), 25):
                    states[first : first + 25] = pulse(times[first : first + 25], unknowns)
            done = subprocess.run(
                [sys.executable, "-c", FIT, path],
                capture_output=True,
                check=True,
                cwd=Path(__file__).parent,
            )
        seconds, peak, error = json.loads(done.stdout)
        cells = [f"{seconds:.1f}", f"{seconds / gigabytes:.1f}", f"{peak:.2f}", f"{error:.1e}"]
        rows.append([str(gigabytes), f"{unknowns:,}", *cells])
    headings = ["file, GB", "unknowns", "seconds", "seconds a GB", "peak memory, GB", "score"]
    title = "`dv.fit` on a file of 1000 snapshots, r = 7, with a mass matrix and a right-hand side"
    return [ReportTable(title, headings, rows)]


if __name__ == "__main__":
    main(__file__, {"peers": peers, "large": large})
