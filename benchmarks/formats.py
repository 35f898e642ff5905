"""What it costs to read a long series of files, and to fit data that has gaps."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import ReportTable, main
from problems import DEVELOPMENT, TONES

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
    return [
        ReportTable("Reading a series of .vtu files, and reducing it to 8 modes", headings, rows)
    ]


GAPPY = (
    "two tones, 10 % noise, coarse",
    "harmonics, six samples a period",
    "onset of a limit cycle, 10 % noise",
    "Burgers wave, 5 % noise",
    "Fisher front",
    "Duffing ring-down, 3 % noise",
)


def errors_with_gaps(truth, times, r, noise, seed):
    random, seen = np.random.default_rng(seed), int(0.7 * len(times))
    spread = np.sqrt(truth.var(axis=0).mean())
    whole = (truth + noise * spread * random.standard_normal(truth.shape))[:seen]
    roms = (
        dv.fit(dv.Snapshots(states, times[:seen]), r=r, trust=False)
        for states in (whole, np.where(random.random(whole.shape) < 0.1, np.nan, whole))
    )
    misses = [np.linalg.norm(rom.forecast(times[seen:]) - truth[seen:]) for rom in roms]
    return np.array(misses) / np.linalg.norm(truth[seen:])


def gaps():
    warnings.simplefilter("ignore")
    times, rows = 0.2 * np.arange(500), []
    cases = {
        name: ((x := DEVELOPMENT[name]).make(x.times), x.times, x.r, x.noise) for name in GAPPY
    }
    cases["two tones at one sensor, 5 % noise"] = TONES(times)[:, :1], times, None, 0.05
    cases["two tones at three sensors, clean"] = TONES(times)[:, :30:10], times, None, 0.0
    for name, (truth, times, r, noise) in cases.items():
        errors = np.median([errors_with_gaps(truth, times, r, noise, x) for x in range(3)], axis=0)
        # Below this, an error is round-off.
        ratio = max(errors[1], 1e-9) / max(errors[0], 1e-9)
        rows.append([name, *(f"{x:.2g}" for x in errors), f"{ratio:.2f}"])
    headings = ["problem", "complete", "10 % missing at random", "ratio"]
    return [
        ReportTable(
            "Relative error of a forecast of the last 30 %: medians of three draws of the noise "
            "and the gaps",
            headings,
            rows,
        )
    ]


if __name__ == "__main__":
    main(__file__, {"series": series, "gaps": gaps})
