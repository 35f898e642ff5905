"""What a flow problem consists of, and the two flows of the paper."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool
from skfem import MeshTri

from fom.navier_stokes import meshing
from fom.navier_stokes.meshing import Points

Region = Callable[[Points], Bool[np.ndarray, " _"]]

_ON_BOUNDARY = 1e-9


@dataclass(frozen=True)
class Flow:
    """A domain with its boundary conditions. Every function takes points of shape (n, 2).

    `boundary_velocity` holds on the whole boundary, except on edges whose midpoint is in
    `outflow`, which are free. Drag and lift are the force on `obstacle` times `force_scale`.
    """

    mesh: MeshTri
    viscosity: float
    boundary_velocity: Callable[[Points], Points]
    outflow: Region | None = None
    body_force: Callable[[Points, float], Points] | None = None
    obstacle: Region | None = None
    force_scale: float = 1.0
    probes: tuple[tuple[float, float], ...] = ()


def cylinder_flow(
    reynolds: float = 100.0,
    mesh: MeshTri | None = None,
    *,
    free_outflow: bool = False,
    mean_inflow: float = 1.0,
) -> Flow:
    """Channel flow past a cylinder. The Reynolds number uses the mean inflow and the diameter."""
    if not reynolds > 0:
        raise ValueError(f"The Reynolds number must be positive, not {reynolds}.")
    diameter = 2 * meshing.CYLINDER_RADIUS

    def outlet(x: Points) -> np.ndarray:
        return x[:, 0] > meshing.CHANNEL_LENGTH - _ON_BOUNDARY

    def velocity(x: Points) -> Points:
        height = x[:, 1] / meshing.CHANNEL_HEIGHT
        at_ends = (x[:, 0] < _ON_BOUNDARY) | outlet(x)
        return np.outer(at_ends * 6 * mean_inflow * height * (1 - height), [1, 0])

    return Flow(
        mesh=meshing.cylinder_mesh() if mesh is None else mesh,
        viscosity=mean_inflow * diameter / reynolds,
        boundary_velocity=velocity,
        outflow=outlet if free_outflow else None,
        obstacle=lambda x: np.linalg.norm(x - meshing.CYLINDER_CENTRE, axis=1) < diameter,
        force_scale=2 / (mean_inflow**2 * diameter),
        probes=((0.43, 0.2),),
    )


def step_flow(viscosity: float = 1e-3, mesh: MeshTri | None = None) -> Flow:
    """Backward-facing step: uniform inflow, no-slip walls and a free outflow."""
    floor, (length, height) = meshing.STEP_OUTLINE[0, 1], meshing.STEP_OUTLINE[4]

    def velocity(x: Points) -> Points:
        between_walls = (x[:, 1] > floor + _ON_BOUNDARY) & (x[:, 1] < height - _ON_BOUNDARY)
        return np.outer((x[:, 0] < _ON_BOUNDARY) & between_walls, [1.0, 0.0])

    return Flow(
        mesh=meshing.step_mesh() if mesh is None else mesh,
        viscosity=viscosity,
        boundary_velocity=velocity,
        outflow=lambda x: x[:, 0] > length - _ON_BOUNDARY,
        probes=((19.0, 1.0),),
    )
