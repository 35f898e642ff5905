"""A model near an equilibrium: its stability, its modes, and its response to small inputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float

from ddvms_jax.analysis.equilibrium import FAINT, Newton, Tangent
from ddvms_jax.analysis.linear import LinearSystem
from ddvms_jax.analysis.spread import history_at, moments_of, state_spread
from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.errors import InputError
from ddvms_jax.placement import entry_point
from ddvms_jax.rom.driving import held_inputs
from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.history import project_start
from ddvms_jax.rom.parameters import usual_parameters
from ddvms_jax.rom.sensors import Sensors, Wanted, channels_of

_STARTS, _SHOWN = 8, 6
_ROUND_OFF = 1e-12
#: Of the spread of the data. No nearer equilibrium is sought.
_CLOSE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Linearisation:
    """What `rom.linearise` returns. Inputs and responses are deviations from the equilibrium.

    `eigenvalues` are in continuous time: growth rate + i angular frequency. Those that are
    `physical` come first, and within each kind the least stable. The others have no share in the
    data, like the zero of a mean that was not subtracted, or many that a memory adds.
    """

    rom: FittedModel
    drive: Drive
    coefficients: Float[np.ndarray, " r"]
    eigenvalues: Complex[np.ndarray, " eigenvalues"]
    physical: Bool[np.ndarray, " eigenvalues"]
    _shapes: Complex[np.ndarray, "r eigenvalues"]
    _system: LinearSystem

    @classmethod
    def of(cls, rom: FittedModel, inputs: Any, parameters: Any, near: Any) -> Self:
        rom.coordinates.require_fixed("linearise")
        held, values = np.asarray(held_inputs(rom, inputs)), usual_parameters(rom, parameters)
        dynamics, training = rom.simulator(values), rom.training
        spread = state_spread(rom, dynamics, dynamics)[1]
        duration = training.stop - training.start
        newton = Newton(dynamics, held, spread, duration, _floor(rom))
        at = _equilibrium(rom, newton, near)
        assert rom.range is not None
        rom.range.check_drive(values, held if len(held) else None, training)
        direct = np.zeros((rom.r, len(held)))
        system = LinearSystem(at.by_state, at.by_inputs, at.seen, direct, dynamics.tick or 0.0)
        modes = newton.modes(at)
        rates = system.rates(modes.values)
        physical = system.resolves(rates) & (modes.shares >= newton.floor)
        order = np.lexsort((-rates.imag, -rates.real, ~physical))
        order = order[system.outlasts_a_step(rates[order])]
        rom.range.check_equilibrium(at.a)
        shapes = at.seen @ modes.right[:, order]
        return cls(rom, Drive(held, values), at.a, rates[order], physical[order], shapes, system)

    @cached_property
    def equilibrium(self) -> Float[np.ndarray, "*field"]:
        return np.asarray(self.rom.reconstruct(self.coefficients))

    @cached_property
    @entry_point
    def modes(self) -> Complex[np.ndarray, "unknowns eigenvalues"]:
        """Flattened, and of unit length."""
        shape = (2, len(self.rom.basis.mean), len(self.eigenvalues))
        check_size(shape, "The modes", "Use state_space(sensors=...)")
        modes = self.rom.coordinates.slopes(self.coefficients) @ self._shapes
        return modes / np.maximum(np.linalg.norm(modes, axis=0), 1e-300)

    def frequency_response(
        self, omega: Float[ArrayLike, " omega"], sensors: Wanted | None = None
    ) -> Complex[np.ndarray, "omega unknowns inputs"]:
        """At angular frequencies. With `sensors`, of only those unknowns or named outputs."""
        (seen, direct), response = self._readings(sensors), self._response(omega)
        check_size(
            (2, len(response), *direct.shape), "The response", "Give sensors=, or fewer frequencies"
        )
        return seen @ response + direct

    def gains(self, omega: Any, sensors: Wanted | None) -> Float[np.ndarray, "omega inputs"]:
        """The norm of the response over the unknowns, which are never held for each frequency."""
        triangle = np.linalg.qr(np.hstack(self._readings(sensors)), "r")
        seen, direct = np.split(triangle, [self.rom.r], axis=1)
        return np.linalg.norm(seen @ self._response(omega) + direct, axis=1)

    @property
    def period(self) -> float:
        return self._system.period

    def _response(self, omega: Any) -> Complex[np.ndarray, "omega r inputs"]:
        if not self.rom.needs.inputs:
            raise InputError("The model has no inputs. Fit it to Snapshots(..., inputs=...).")
        return self._system.response(checks.finite_array(omega, "omega").ravel())

    def state_space(self, sensors: Wanted | None = None) -> Any:
        """A continuous `scipy.signal.StateSpace`, from the inputs to the unknowns or `sensors`.

        Without memory, its state is the coefficients. With memory, it follows the model's response
        up to three quarters of the highest frequency that the model's steps can show.
        """
        from scipy.signal import StateSpace  # it is slow to import

        system, (seen, direct) = self._system.continuous(), self._readings(sensors)
        direct = seen @ system.direct + direct
        return StateSpace(system.by_state, system.by_inputs, seen @ system.seen, direct)

    @entry_point
    def _readings(self, sensors: Wanted | None) -> tuple[np.ndarray, np.ndarray]:
        """Their derivatives by the coefficients and by the inputs."""
        rom, a = self.rom, self.coefficients
        if sensors is None:
            return np.asarray(rom.coordinates.slopes(a)), np.zeros(
                (len(rom.basis.mean), rom.needs.inputs)
            )
        read = Sensors.of(rom, channels_of(rom, sensors))
        slopes = jax.jacfwd(lambda a, v: read(a, self.drive._replace(inputs=v)), (0, 1))
        return tuple(map(np.asarray, slopes(a, self.drive.inputs)))  # type: ignore[return-value]

    def cells(self) -> list[list[str]]:
        """Headings, and a row for each of the least stable physical modes. A pair counts once."""
        shown = self._rounded[self._rounded.imag >= 0][:_SHOWN]
        rows = [
            [f"{x.real:.4g}", f"{x.imag:.4g}", f"{2 * np.pi / x.imag:.4g}" if x.imag else "-"]
            for x in shown
        ]
        return [["growth rate", "angular frequency", "period"], *rows]

    @property
    def _rounded(self) -> np.ndarray:
        """The physical eigenvalues, so that round-off makes no steady oscillation grow."""
        values = self.eigenvalues[self.physical]
        return np.where(np.abs(values.real) < _ROUND_OFF * np.abs(values), 1j * values.imag, values)

    def __repr__(self) -> str:
        growing = int(np.sum(self._rounded.real > 0))
        headline = (
            f"An equilibrium with {self.physical.sum()} physical eigenvalue(s), of which {growing} "
            f"grow, and {np.sum(~self.physical)} other(s)"
        )
        return "\n".join([headline, *("".join(f"{x:>19}" for x in row) for row in self.cells())])


def _spread(rom: FittedModel) -> float:
    return float(np.sqrt(np.trace(moments_of(rom).covariance[: rom.r, : rom.r])))


def _floor(rom: FittedModel) -> float:
    """Noise gives each mode a share of about one coefficient's noise."""
    noise = 0.0 if rom.perturbations is None else float(np.median(rom.perturbations.sensors))
    return max(FAINT, 2 * noise / _spread(rom))


def _equilibrium(rom: FittedModel, newton: Newton, near: Any) -> Tangent:
    """Newton's method need not find the nearest root, so it also starts from points around."""
    dynamics, moments = newton.dynamics, moments_of(rom)
    a = moments.mean[: rom.r] if near is None else project_start(rom, near)

    def state(coefficients: Any) -> np.ndarray:
        history = history_at(np.append(coefficients, newton.inputs), rom.r)
        return np.asarray(dynamics.flatten(dynamics.start(history)))

    white = np.random.default_rng(0).standard_normal((_STARTS // 2, newton.spread.shape[1]))
    around = state(a) + np.vstack([white, -white]) @ newton.spread.T / 2
    starts = [state(a), state(rom.training.first_coefficients), *around]
    found, nearest = None, np.inf
    for at in newton.roots(starts):
        if (distance := float(np.linalg.norm(at.a - a))) < nearest:
            found, nearest = at, distance
        if nearest < _CLOSE * _spread(rom):
            break
    if found is None:
        raise InputError(
            "Newton's method found no equilibrium. The model may have none at these inputs and "
            "parameters. If you know roughly where one is, pass that state as near=."
        )
    return found
