"""Run every benchmark, and keep its tables. Name scripts to run only those."""

import subprocess
import sys
from pathlib import Path

SCRIPTS = (
    "startup",
    "search",
    "wide",
    "gpu",
    "predict",
    "pod",
    "fom",
    "forecast",
    "fronts",
    "designs",
    "memory",
    "driven",
    "formats",
    "training",
    "chaos",
    "turbulence",
    "control",
    "closures",
    "paper",
)

if __name__ == "__main__":
    for name in sys.argv[1:] or SCRIPTS:
        # A process each, so that none inherits another's compilations or peak memory.
        script = Path(__file__).with_name(f"{name}.py")
        subprocess.run([sys.executable, script, "--write"], check=True)
