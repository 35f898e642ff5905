"""Shifted POD: the templates, modes and positions that explain some fields best.

They are improved in turn. Reiss, Schulze, Sesterhenn and Mehrmann (2018) gave the method its name.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, gmres

from ddvms_jax.arrays import with_one
from ddvms_jax.coordinates.moving.frames import Frame, Frames, Positions, Sizes
from ddvms_jax.coordinates.moving.lattice import Fields, Lattice, Resampling

#: Sweeps over the frames in a round. Long waves are the last to find their frame.
_SWEEPS = 12
#: Of the modes in each sweep. Parts that cancel between frames would not do so in a forecast.
_SHRINKING = 0.01


class Separation(NamedTuple):
    """`miss` is the mean squared distance from the fields. `ridges` suit the modes."""

    frames: Frames
    positions: Positions
    sizes: Sizes
    miss: float = np.inf
    ridges: Float[np.ndarray, " modes"] | float = 0.0

    @classmethod
    def start(
        cls, lattice: Lattice, frames: Sequence[Frame], positions: Positions, components: int
    ) -> "Separation":
        shapes = np.zeros((len(frames), 1, *lattice.shape, components))
        return cls(Frames(lattice, tuple(frames), shapes), positions, positions[:, :0])

    def rows(self, rows: slice | np.ndarray) -> "Separation":
        return self._replace(positions=self.positions[rows], sizes=self.sizes[rows])


def separate(seen: Fields, found: Separation, rank: int, rounds: int) -> Separation:
    """With up to `rank` modes."""
    frames, positions, sizes, miss, ridges = found
    for _ in range(rounds):
        frames, sizes, miss = _find_modes(frames, _split(seen, frames, positions, sizes), rank)
        # What a mode would explain of the miss by chance is held back.
        ridges = miss / seen[0].size / np.maximum(np.mean(sizes**2, axis=0), 1e-300)
        positions, sizes, _ = frames.improve(seen, positions, sizes, ridges)
    miss = float(np.sum((frames.show(positions, sizes) - seen) ** 2) / len(seen))
    return Separation(frames, positions, sizes, miss, ridges)


def _split(seen: Fields, frames: Frames, positions: Positions, sizes: Sizes) -> Fields:
    """Each frame's share of each field, in that frame. The batch comes before the frames."""
    pulls = frames.pull(positions)
    if len(pulls) == 1:
        inside = pulls[0](seen)
        return (fill_unseen(frames, inside, positions) if frames.shapes.any() else inside)[:, None]
    pushes = frames.push(positions)
    frames = replace(
        frames, shapes=_solve_shapes(seen, frames.shapes, with_one(sizes), pushes, pulls)
    )
    inside = frames.mix(sizes)
    parts = [push(fields) for push, fields in zip(pushes, inside, strict=True)]
    missed = seen - sum(parts)
    shares = [
        x + (pull(missed + y) - x) / len(inside)
        for pull, x, y in zip(pulls, inside, parts, strict=True)
    ]
    return np.stack(shares, axis=1)


def fill_unseen(frames: Frames, pulled: Fields, positions: Positions) -> Fields:
    """Where a lone frame lay outside the domain, as before an entry, it keeps its template.

    Its modes would be fitted there to the few snapshots that show the place, and be mostly noise.
    """
    lacking = frames.lattice.lacks(frames.frames[0].place(frames.lattice.points, positions))
    return np.where(lacking, frames.shapes[0, -1], pulled) if lacking.any() else pulled


def _solve_shapes(
    seen: Fields,
    shapes: np.ndarray,
    sizes: Sizes,
    pushes: Sequence[Resampling],
    pulls: Sequence[Resampling],
) -> np.ndarray:
    """Those at which each frame's are the regression of what the others leave, on the sizes."""
    inverse = np.linalg.pinv(sizes / np.linalg.norm(sizes, axis=0).clip(1e-300), 1e-6)
    inverse /= np.linalg.norm(sizes, axis=0).clip(1e-300)[:, None]
    # In units of their effect, so that weak modes do not steer the solver.
    weights = np.linalg.norm(sizes, axis=0).clip(1e-300).reshape(-1, *[1] * (shapes.ndim - 2))

    axes = tuple(range(1, shapes.ndim - 2))

    def sweep(flat: np.ndarray, data: Fields | float) -> np.ndarray:
        now = flat.reshape(shapes.shape) / weights
        parts = [
            0.0,
            *(push(np.tensordot(sizes, x, 1)) for push, x in zip(pushes[1:], now[1:], strict=True)),
        ]
        for index, (push, pull) in enumerate(zip(pushes, pulls, strict=True)):
            parts[index] = 0.0
            now[index] = np.tensordot(inverse, pull(data - sum(parts)), 1)
            now[index, :-1] *= 1 - _SHRINKING
            if index + 1 < len(parts):  # A level belongs to no frame, so the last one holds it.
                now[index] -= now[index].mean(axis=axes, keepdims=True)
                parts[index] = push(np.tensordot(sizes, now[index], 1))
        return (now * weights).ravel()

    start = (shapes * weights).ravel()
    operator = LinearOperator((start.size,) * 2, lambda x: x - sweep(x, 0.0), dtype=float)
    change = gmres(operator, sweep(start, seen) - start, rtol=1e-3, restart=_SWEEPS, maxiter=1)[0]
    return (start + change).reshape(shapes.shape) / weights


def _find_modes(frames: Frames, shares: Fields, rank: int) -> tuple[Frames, Sizes, float]:
    """With what they miss of the shares. No mode holds what a change of position could do."""
    templates, count = shares.mean(axis=0), len(frames.motions)
    apart = (shares - templates).reshape(len(shares), len(templates), -1)
    for index, frame in enumerate(frames.frames):
        if frame.motions:
            tangents = frames.vary(frame, templates[index][None], np.zeros((1, count)))
            tangents = np.vstack([x.ravel() for x in tangents]) * frames.units[frame.columns, None]
            apart[:, index] -= apart[:, index] @ np.linalg.pinv(tangents, 1e-4) @ tangents
    apart = apart.reshape(len(shares), -1)
    energies, courses = (x[..., ::-1] for x in np.linalg.eigh(apart @ apart.T))
    rank = min(rank, int(np.sum(energies > 1e-14 * np.sum(shares**2))), len(shares) // 3)
    lengths = np.sqrt(energies[:rank])
    modes = ((courses[:, :rank] / lengths).T @ apart).reshape(rank, *templates.shape)
    shapes = np.concatenate([modes, templates[None]]).swapaxes(0, 1)
    miss = max(float(energies[rank:].sum()), 0.0) / len(shares)
    return replace(frames, shapes=shapes), courses[:, :rank] * lengths, miss
