"""Linearised BDF2 for the Navier-Stokes equations."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from fom.navier_stokes.flows import Flow
from fom.navier_stokes.linear import SubspaceSolver
from fom.navier_stokes.meshing import Points
from fom.navier_stokes.pressure import PressureRecovery
from fom.navier_stokes.solenoidal import SolenoidalBasis
from fom.navier_stokes.space import Velocity, VelocitySpace, on_both_components

State = dict[str, np.ndarray]

# Polynomial extrapolation from the last one to four steps, newest first.
_EXTRAPOLATION = ([1.0], [2.0, -1.0], [3.0, -3.0, 1.0], [4.0, -6.0, 4.0, -1.0])


class NavierStokes:
    """Steps a `Flow`. The first step is backward Euler. Velocities are arrays (nodes, 2)."""

    def __init__(self, flow: Flow, dt: float, *, tolerance: float = 1e-8) -> None:
        if not (dt > 0 and flow.viscosity > 0):
            raise ValueError(f"dt and the viscosity must be positive, not {dt}, {flow.viscosity}.")
        self.flow, self.dt, self.tolerance = flow, dt, tolerance
        self.space = VelocitySpace(flow.mesh)
        self._basis = SolenoidalBasis(self.space, flow.outflow)
        self._lift = self._basis.lift(flow.boundary_velocity)
        self._linear = SubspaceSolver(self._basis.free)
        self._viscous = sp.csr_array(flow.viscosity * self.space.stiffness)
        self._scalar_mass = sp.csr_array(self.space.mass)

    @cached_property
    def mass(self) -> sp.csr_array:
        return on_both_components(self._scalar_mass)

    def residual(self, u: np.ndarray) -> np.ndarray:
        """M du/dt without pressure and body force. Divergence-free modes do not see pressure."""
        return self.bilinear(u, u) - (self._viscous @ u.reshape(-1, 2)).reshape(u.shape)

    def bilinear(self, wind: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The weak form of -(wind . grad) u."""
        return -(self.space.convection(wind.reshape(-1, 2)) @ u.reshape(-1, 2)).reshape(u.shape)

    def start(self, velocity: Callable[[Points], Points] | None = None) -> State:
        """The state at t = 0: at rest, or the given velocity."""
        nodes = self.space.nodes
        initial = np.zeros_like(nodes) if velocity is None else velocity(nodes)
        return {
            "step": np.array(0),
            "velocities": initial[None],
            "unknowns": np.zeros((0, self._basis.free.shape[1])),
            "forces": np.zeros(2),
        }

    def advance(self, state: State, until: float) -> State:
        """Step to the multiple of dt that is nearest to `until`."""
        for _ in range(round(until / self.dt) - int(state["step"])):
            state = self._step(state)
        return state

    def observe(self, state: State) -> State:
        """The velocity as `states`, its kinetic energy, the probes, and drag and lift."""
        velocity = state["velocities"][0]
        energy = np.array(0.5 * np.vdot(velocity, self._scalar_mass @ velocity))
        observed = {"states": velocity, "kinetic_energy": energy}
        if self.flow.probes:
            observed["probes"] = self.probe(velocity)
        if self.flow.obstacle is not None:
            observed["drag"], observed["lift"] = state["forces"]
        return observed

    def pressure(self, state: State) -> Float[np.ndarray, " nodes"]:
        """The kinematic pressure of the last step, at the nodes of the velocity."""
        if "defect" not in state:
            raise ValueError("The pressure comes from a step. Advance this state first.")
        return self._recovery.at_nodes(self._recovery(state["defect"]))

    @cached_property
    def _recovery(self) -> PressureRecovery:
        return PressureRecovery(self.space, self.flow.outflow)

    def probe(self, velocity: Velocity) -> Float[np.ndarray, "probes 2"]:
        return self._probe_matrix @ velocity

    @cached_property
    def _probe_matrix(self) -> sp.csr_array:
        return sp.csr_array(self.space.basis.probes(np.array(self.flow.probes).T))

    @cached_property
    def _force_tests(self) -> Float[np.ndarray, "2 nodes 2"]:
        """Unit translations of the obstacle. Being divergence-free, they need no pressure."""
        obstacle = self.flow.obstacle
        if obstacle is None:
            return np.zeros((2, *self._lift.shape))
        along_x = self._basis.lift(lambda x: np.outer(obstacle(x), [1.0, 0.0]))
        along_y = self._basis.lift(lambda x: np.outer(obstacle(x), [0.0, 1.0]))
        return self.flow.force_scale * np.array([along_x, along_y])

    def step_system(self, state: State) -> tuple[sp.csr_array, Velocity]:
        """The scalar matrix and the load of the next step, before boundary conditions."""
        past = state["velocities"]
        if len(past) == 1:
            lead, history, wind = 1.0, past[0], past[0]
        else:
            lead, history, wind = 1.5, 2 * past[0] - 0.5 * past[1], 2 * past[0] - past[1]
        source = history / self.dt
        if self.flow.body_force is not None:
            time = (int(state["step"]) + 1) * self.dt
            source = source + self.flow.body_force(self.space.nodes, time)
        matrix = lead / self.dt * self._scalar_mass + self._viscous + self.space.convection(wind)
        return matrix, self._scalar_mass @ source

    def _velocity(self, unknowns: Float[np.ndarray, " unknowns"]) -> Velocity:
        return self._lift + (self._basis.free @ unknowns).reshape(-1, 2)

    def _step(self, state: State) -> State:
        matrix, load = self.step_system(state)
        earlier = state["unknowns"]
        guess = np.array(_EXTRAPOLATION[len(earlier) - 1] if len(earlier) else []) @ earlier
        defect = load - matrix @ self._velocity(guess)
        unknowns = guess + self._linear.solve(matrix, defect, self.tolerance)
        velocity = self._velocity(unknowns)
        step, defect = state["step"] + 1, load - matrix @ velocity
        if not np.isfinite(velocity).all():
            raise FloatingPointError(f"The flow blew up at t = {step * self.dt:g}. Reduce dt.")
        return {
            "step": np.asarray(step),
            "velocities": np.array([velocity, state["velocities"][0]]),
            "unknowns": np.vstack([unknowns, earlier[: len(_EXTRAPOLATION) - 1]]),
            "forces": np.tensordot(self._force_tests, defect),
            "defect": defect,
        }
