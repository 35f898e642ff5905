"""Two-dimensional incompressible flow with Scott-Vogelius elements. Runs on the CPU."""

from fom.navier_stokes.flows import Flow, cylinder_flow, step_flow
from fom.navier_stokes.meshing import cylinder_mesh, read_mesh, step_mesh
from fom.navier_stokes.solver import NavierStokes

__all__ = [
    "Flow",
    "NavierStokes",
    "cylinder_flow",
    "cylinder_mesh",
    "read_mesh",
    "step_flow",
    "step_mesh",
]
