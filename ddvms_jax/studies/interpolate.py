"""The candidates that interpolate whole runs: as they are, or with their features aligned."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ddvms_jax.coordinates.moving.finder import Lens
from ddvms_jax.coordinates.moving.sites import Sites
from ddvms_jax.data.limits import IN_MEMORY_BYTES
from ddvms_jax.data.rows import spans, spread_rows
from ddvms_jax.data.stored import StoredStates
from ddvms_jax.progress import counted
from ddvms_jax.reduction.moving.sites import find_sites
from ddvms_jax.reduction.moving.survey import Survey, read_rows
from ddvms_jax.responses.interpolated import resample
from ddvms_jax.responses.warped import ROOM, Warped
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage.ownership import Fresh
from ddvms_jax.storage.spool import Spool
from ddvms_jax.studies.align import Step, find_steps
from ddvms_jax.studies.contest import Candidate, guess_with
from ddvms_jax.studies.runs import Runs, Seen, Tabulated, tabulate

#: Snapshots from all the runs that show the scales of the variables, and which axes are rings.
_GLANCED = 48
#: With fewer values of the parameters, leaving one out cannot tell a warp from luck.
_FEWEST = 4
#: No warp is looked for if interpolation misses less than this share of the runs' variation.
_SETTLED = 1e-3


def propose_interpolation(runs: Runs, fixed: Tabulated) -> Candidate:
    response = fixed.response
    return Candidate("interpolation", response, guess_with(runs, fixed.seeing), response.process)


def propose_warps(runs: Runs, fixed: Tabulated) -> Iterator[Candidate]:
    if len(runs.cases) < _FEWEST or _is_settled(fixed) or (lens := _make_lens(runs)) is None:
        return
    if not (steps := find_steps(runs, fixed, lens)):
        return
    values = tabulate(replace(runs, each=_align(runs, lens.sites, steps)))
    amounts, slides = [Tabulated.of(runs, x.amounts) for x in steps], tuple(x.slide for x in steps)
    # Only the way back to the unknowns is kept.
    sites = replace(lens.sites, rows=lens.sites.rows[:0], weights=None)

    def fit(seen: Seen) -> Warped:
        return Warped(values.seeing(seen), tuple(x.seeing(seen) for x in amounts), slides, sites)

    name, response = (
        f"interpolation, {', '.join(map(str, slides))}",
        fit(values.response.process.seen),
    )
    yield Candidate(name, response, guess_with(runs, fit), values.response.process)


def _is_settled(fixed: Tabulated) -> bool:
    table = np.asarray(fixed.response.table)
    misses = table - np.tensordot(fixed.response.process.weigh_others(), table, 1)
    return bool(np.linalg.norm(misses) <= _SETTLED * np.linalg.norm(table - table.mean(axis=0)))


def _make_lens(runs: Runs) -> Lens | None:
    first, picks = runs.each[0], [runs.each[k] for k in spread_rows(len(runs.each), _GLANCED)]
    if (sites := find_sites(first)) is None:
        return None
    states = np.vstack([read_rows(x, spread_rows(len(x), _GLANCED // len(picks))) for x in picks])
    glance = first.changed(
        states=states, times=np.arange(float(len(states))), inputs=None, output_series={}
    )
    # The modulus of a complex field is not linear in the modes, so it is left out.
    return replace(Survey.of(glance, sites).closed().lens, is_complex=False)


def _align(runs: Runs, sites: Sites, steps: Sequence[Step]) -> list[Snapshots]:
    """Each run at its full size, on the lattice. Large ones go to a temporary file."""
    shape, ends = (
        (sum(map(len, runs.each)), sites.rows[..., 0].size),
        np.cumsum([0, *map(len, runs.each)]),
    )
    spool = Spool(shape) if 8 * shape[0] * shape[1] > IN_MEMORY_BYTES else None
    held = np.empty((0, 0) if spool else shape)
    for index, run in enumerate(counted("Aligning the runs", runs.each)):
        times = run.times.clip(*runs.times[[0, -1]])
        amounts = [resample(runs.times, x.amounts[index], times) for x in steps]
        for rows in spans(0, len(run), ROOM * shape[1]):
            fields = sites.to_fields(read_rows(run, rows))
            for step, each in zip(steps, amounts, strict=True):
                fields = step.slide.pull(sites.lattice, fields, each[rows])
            for row, field in enumerate(fields, ends[index] + rows.start):
                if spool:
                    spool.write(row, 0, field)
                else:
                    held[row] = field.ravel()
    states = StoredStates.of(spool.array()) if spool else Fresh(held)
    every = Snapshots(states, np.arange(float(shape[0])))
    parts = zip(runs.each, ends, ends[1:], strict=False)
    return [every.rows(slice(first, stop)).changed(times=run.times) for run, first, stop in parts]
