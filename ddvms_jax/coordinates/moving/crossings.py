"""Where features cross, a field cannot tell whose position is whose. Their paths then can."""

import numpy as np
from scipy.ndimage import binary_dilation, find_objects, label

from ddvms_jax.coordinates.moving.frames import Frames, Positions

#: Features cross where their positions are less than this share as distinct as they usually are.
_BLURRED = 0.5
#: A parabola through so many snapshots on either side bridges a crossing.
_ANCHORS = 6


def bridge_crossings(frames: Frames, times: np.ndarray, positions: Positions) -> Positions:
    if sum(bool(frame.motions) for frame in frames.frames) < 2:
        return positions
    blocks = np.array_split(positions, len(positions) // 64 + 1)
    distinct = np.concatenate([_measure_distinctness(frames, x) for x in blocks])
    crossing = binary_dilation(distinct < _BLURRED * np.median(distinct))
    clear, bridged = np.flatnonzero(~crossing), positions.copy()
    for (rows,) in find_objects(label(crossing)[0]) if len(clear) >= _ANCHORS else []:
        middle = np.searchsorted(clear, rows.start)
        near, start = clear[max(middle - _ANCHORS, 0) : middle + _ANCHORS], times[rows.start]
        # With one side only, a parabola would swing out.
        degree = 2 if 0 < middle < len(clear) else 1
        curves = np.polyfit(times[near] - start, positions[near], degree)
        bridged[rows] = np.vander(times[rows] - start, degree + 1) @ curves
    return bridged


def _measure_distinctness(frames: Frames, positions: Positions) -> np.ndarray:
    """1 if each motion changes the field in a way of its own, and 0 if some do the same."""
    parts = zip(frames.frames, frames.push(positions), frames.shapes[:, -1:], strict=True)
    changes = [
        x for frame, push, shape in parts for x in frames.vary(frame, push(shape), positions)
    ]
    rows = np.stack([x.reshape(len(positions), -1) for x in changes], axis=1)
    rows /= np.linalg.norm(rows, axis=2, keepdims=True) + 1e-300
    return np.linalg.eigvalsh(rows @ rows.mT)[:, 0]
