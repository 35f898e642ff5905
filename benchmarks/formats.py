"""Time and memory for a series of VTK files, at a usual size and at ten times that."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import Table, main

import ddvms_jax as dv

READ = """
import sys
from common import dv, peak_gigabytes, timed
def reduced():
    snapshots = dv.load_snapshots(sys.argv[1])
    return dv.reduce(snapshots, None, dv.pod(snapshots, 8)).r
print(timed(reduced)[1], peak_gigabytes())
"""


def write(path, steps, side):
    x, times = np.linspace(0, 1, side), 0.1 * np.arange(steps)
    phase = (6 * x[:, None] + np.sin(3 * x)).astype(np.float32)
    shape = (steps, side, side)
    field = np.lib.format.open_memmap(path.with_suffix(".npy"), "w+", np.float32, shape)
    for step, time in enumerate(times):
        field[step] = np.exp(np.cos(phase - time))
    stored = dv.load_snapshots(path.with_suffix(".npy"), times=times, time_axis=0)
    dv.export(stored, path, mesh=dv.Mesh.grid(x, x))


def series():
    rows = []
    for steps, side in ((200, 224), (2000, 224), (200, 708)):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "run.pvd"), steps, side)
            command = [sys.executable, "-c", READ, path]
            output = subprocess.check_output(command, cwd=Path(__file__).parent)
            size = sum(file.stat().st_size for file in Path(folder).rglob("*.vtu")) / 1e9
        seconds, peak = map(float, output.split())
        rows.append([f"{steps:,}", f"{side**2:,}", f"{size:.1f}", f"{seconds:.1f}", f"{peak:.2f}"])
    headings = ["files", "points", "GB on disk", "seconds", "peak memory, GB"]
    return [Table("Reading a series of .vtu files, and reducing it to 8 modes", headings, rows)]


if __name__ == "__main__":
    main(__file__, {"series": series})
