"""Timing, and writing tables into the docs or into `results`."""

import argparse
import csv
import os
import platform
import re
import resource
import sys
import time
from functools import cache
from pathlib import Path

# Searched last, since fom.py in this folder would hide the package of that name.
sys.path.sort(key=lambda entry: Path(entry).resolve() == Path(__file__).resolve().parent)

# So that a command's time with compilation includes all of it. startup.py measures the cache.
os.environ["DDVMS_CACHE"] = "0"

import jax
import numpy as np

import ddvms_jax as dv
from ddvms_jax.report.results import ReportTable
from ddvms_jax.storage.files import atomic
from fom.burgers import Burgers

DOCS = Path(__file__).resolve().parents[1] / "docs"
RESULTS = Path(__file__).resolve().with_name("results")
PAPER_FAMILY = dv.Family(dv.Quadratic(), dv.TruncatedSVD())


def timed(function, repeats=1):
    """The last result, and the shortest time in seconds."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        best = min(best, time.perf_counter() - start)
    return result, best


def first_and_warm(function, repeats=3):
    """The result, the time of the first call, which compiles, and that of a later one."""
    _, first = timed(function)
    result, warm = timed(function, repeats)
    return result, first, warm


def peak_gigabytes():
    # Linux's ru_maxrss starts from the parent process's peak.
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def rms(difference):
    with np.errstate(all="ignore"):
        value = np.sqrt(np.mean(np.sum(np.asarray(difference) ** 2, axis=1)))
    return value if np.isfinite(value) else np.inf


def cell(value):
    if isinstance(value, str):
        return value
    return f"{float(f'{value:.2g}'):g}" if np.isfinite(value) else "failed"


def error_of(rom, problem, **options):
    return rms(
        rom.integrate(problem.coefficients[0], problem.times, **options) - problem.coefficients
    )


@cache
def burgers_problem(r):
    """The paper's reconstructive Burgers problem."""
    solver, times = Burgers(), np.linspace(0, 1, 1001)
    snapshots = dv.Snapshots(solver.solve(times), times)
    return dv.reduce(
        snapshots, solver, dv.pod(snapshots, r, inner_product=solver.mass, spare=False)
    )


def expected_error(trust, times, output=None):
    """The root mean square of its claim, over the size of the truth even if that is an offset."""
    curves = trust.curves if output is None else trust.output_curves
    errors = curves.error_at(np.maximum(times - trust.origin, 0))
    errors = curves.overall(errors) if output is None else errors[:, curves.names.index(output)]
    return float(np.sqrt(np.mean(errors**2)))


def hardware():
    cpu, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists() and (match := re.search(r"model name\s*: (.*)", info.read_text())):
        cpu = match[1]
    device = jax.devices()[0]
    accelerator = "no GPU" if device.platform == "cpu" else device.device_kind
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return f"{cpu}, {count} core{'s' * (count > 1)}, {accelerator}, JAX {jax.__version__}"


def main(script, sections):
    """Run the named sections, each of which returns tables. `--write` keeps them."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(sections)}; default: all")
    parser.add_argument("--write", action="store_true", help="update the docs and the CSV files")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    name = Path(script).stem
    for section in arguments.sections or sections:
        tables: list[ReportTable] = sections[section]()
        source = f"`python benchmarks/{name}.py {section}` on {hardware()}."
        print(_as_markdown(tables, source), end="\n\n", flush=True)
        if arguments.write:
            keep_tables(f"{name} {section}", tables, source)


def keep_tables(label, tables, source):
    """In the page that has the marker <!-- label -->, or else in a CSV file.

    A page with the marker <!-- label: titles --> gets only the titles, which sum the file up.
    """
    if _replace_block(label, _as_markdown(tables, source)):
        return
    name, titles = f"{label.replace(' ', '-')}.csv", [table.title for table in tables]
    rows = [
        {"table": table.title} | dict(zip(_tell_apart(table.headings), row, strict=True))
        for table in tables
        for row in table.rows
    ]
    columns, comments = list(dict.fromkeys(key for row in rows for key in row)), [source]
    if len(tables) == 1:
        columns, comments = columns[1:], [*titles, source]
    with atomic(RESULTS / name) as scratch, scratch.open("w", newline="") as file:
        file.writelines(f"# {line}\n" for line in comments)
        writer = csv.DictWriter(file, columns, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    _replace_block(f"{label}: titles", " ".join([*(f"{x}." for x in titles), f"See `{name}`."]))


def _tell_apart(headings):
    """One that is repeated, such as "paper", belongs to the heading before it."""
    pairs = zip(["", *headings], headings, strict=False)
    return [f"{before}: {x}" if headings.count(x) > 1 else x for before, x in pairs]


def _as_markdown(tables, source):
    return "\n\n".join([*(f"**{x.title}**\n\n{x.markdown()}" for x in tables), source])


def _replace_block(label, text):
    """Whether any page has its marker."""
    opening, closing = f"<!-- {label} -->", "<!-- end -->"
    pages = [page for page in DOCS.rglob("*.md") if opening in page.read_text()]
    for page in pages:
        before, _, rest = page.read_text().partition(opening)
        with atomic(page) as scratch:
            scratch.write_text(f"{before}{opening}\n{text}\n{closing}{rest.partition(closing)[2]}")
    return bool(pages)
