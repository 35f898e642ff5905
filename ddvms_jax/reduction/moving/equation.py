"""An equation that a shift leaves unchanged, projected in the frame that moves.

There du/dt = f(u) + rate . grad u, which is quadratic in the rates and the sizes together. The
rates have no equation of their own, so all of theirs is fitted.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddvms_jax.coordinates.moving.coordinates import Moving
from ddvms_jax.coordinates.moving.motions import Shift
from ddvms_jax.dynamics.derivatives import time_derivative
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.galerkin import ProjectedSystem
from ddvms_jax.reduction.moving.survey import read_rows
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.reduction.reduce import project_system, rates_at_states
from ddvms_jax.snapshots import Snapshots

#: A shift may change the projected rates by this share, as the tails of a feature at a wall do.
_UNCHANGED = 1e-2
#: In cells, for a derivative.
_NUDGE = 1e-2


def add_equation(
    learned: ReducedProblem, runs: Sequence[Snapshots], system: Any
) -> ReducedProblem | None:
    """None unless there is one frame, which only shifts, and the equation is the same within it."""
    travel = learned.travel
    assert travel is not None
    moving, count, r = travel.coordinates, travel.count, learned.r
    frames, is_plain = moving.frames, moving.sites.weights is None and not learned.needs.inputs
    only_shifts = len(frames.frames) == 1 and all(isinstance(x, Shift) for x in frames.motions)
    if not (travel.span and is_plain and only_shifts and r > count):
        return None
    shapes = _take_modes(moving.basis, slice(count, r))
    model, notes, systems = project_system(
        system, runs, shapes, learned.coefficients[:, count:], r - count
    )
    if not _is_invariant(systems[0], moving, np.asarray(learned.wide_runs[0].positions)[0]):
        return None
    slopes, reduced = _project_slopes(moving, np.asarray(shapes.duals)), []
    for snapshots, run, bound in zip(runs, learned.wide_runs, systems, strict=True):
        projected, positions = ProjectedSystem(bound, shapes), np.asarray(run.positions)
        aligned = partial(_align, moving, snapshots, positions)
        rates = rates_at_states(projected.rate, aligned, len(run), projected)
        sizes = np.column_stack([run.coefficients[:, count:], np.ones(len(run))])
        rates += np.einsum("tp,pij,tj->ti", time_derivative(run.times, positions), slopes, sizes)
        reduced.append(replace(run, rates=np.hstack([run.rates[:, :count], rates])))
    model = model.rotate(np.eye(r)[count:])
    transport = _make_transport(slopes, travel.usual, travel.span)
    model = Model(model.known | {"galerkin": model.galerkin + transport}, model.fitted)
    return replace(
        learned,
        wide_runs=tuple(reduced),
        wide_model=model,
        learned=False,
        notes=learned.notes + notes,
    )


def _take_modes(basis: Basis, columns: slice) -> Basis:
    modes, duals = basis.wide_modes[:, columns], basis.wide_duals[:, columns]
    return replace(basis, wide_modes=modes, wide_duals=duals, r=modes.shape[1])


def _align(moving: Moving, run: Snapshots, positions: np.ndarray, rows: slice) -> np.ndarray:
    sites, (frame,) = moving.sites, moving.frames.frames
    pull = sites.lattice.resample(frame.place(sites.points, moving.positions(positions[rows])))
    return sites.to_states(pull(sites.to_fields(read_rows(run, rows))))


def _is_invariant(system: Any, moving: Moving, position: np.ndarray) -> bool:
    """Whether the rates of the template are the same halfway back to this position."""
    basis, cells = moving.basis, moving.frames.units * moving.scales
    back = np.pad(np.ceil(position / cells / 2) * cells, (0, moving.frames.rank))
    there = moving.linearise(back)
    rates = [ProjectedSystem(system, x).rate(np.asarray(x.mean)) for x in (basis, there)]
    return bool(np.linalg.norm(rates[1] - rates[0]) <= _UNCHANGED * np.linalg.norm(rates[0]))


def _project_slopes(moving: Moving, duals: np.ndarray) -> np.ndarray:
    """For each position, what a unit of its rate adds to those of the sizes: by each, and by 1."""
    count, rank = len(moving.scales), moving.frames.rank
    steps, slopes = _NUDGE * moving.frames.units * moving.scales, []
    sizes = np.pad(np.eye(rank + 1, rank), ((0, 0), (count, 0)))
    for step, change in zip(steps, np.eye(count, count + rank), strict=True):
        behind, ahead = (moving.resolve(sizes + x * change) @ duals for x in (-step, step))
        each = (behind - ahead).T / (2 * step)
        slopes.append(np.column_stack([each[:, :-1] - each[:, -1:], each[:, -1]]))
    return np.array(slopes)


def _make_transport(slopes: np.ndarray, usual: np.ndarray, span: float) -> Operators:
    count, r = len(usual), len(usual) + slopes.shape[1]
    constant, linear, quadratic = np.zeros(r), np.zeros((r, r)), np.zeros((r, r, r))
    steady = np.tensordot(usual, slopes, 1)
    constant[count:], linear[count:, count:] = steady[:, -1], steady[:, :-1]
    linear[count:, :count] = slopes[..., -1].T / span
    quadratic[count:, :count, count:] = slopes[..., :-1].swapaxes(0, 1) / span
    return Operators(constant, linear, quadratic)
