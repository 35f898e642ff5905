"""A small linear system, with steps or without, and a continuous one that responds like it."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Float

#: Of the highest frequency that steps can show. At that frequency itself the response is real.
_BAND = 0.75
#: Of the response's peak.
_TOLERANCE = 1e-3


class LinearSystem(NamedTuple):
    """The motion is `by_state` x + `by_inputs` v, and the coefficients are `seen` x + `direct` v.

    With a `period`, the motion is the change in a step, over its length, and v is at its end.
    """

    by_state: Float[np.ndarray, "state state"]
    by_inputs: Float[np.ndarray, "state inputs"]
    seen: Float[np.ndarray, "r state"]
    direct: Float[np.ndarray, "r inputs"]
    period: float

    def rates(self, values: Complex[np.ndarray, " modes"]) -> Complex[np.ndarray, " modes"]:
        """Eigenvalues of the motion, in continuous time."""
        if not self.period:
            return values
        with np.errstate(divide="ignore"):
            logarithms = np.log(1 + self.period * values)
        return logarithms.real / self.period + 1j * (logarithms.imag / self.period)

    def outlasts_a_step(self, rates: Complex[np.ndarray, " modes"]) -> Bool[np.ndarray, " modes"]:
        """Not so the places where a memory only keeps its past samples."""
        return np.isfinite(rates) & (np.nan_to_num(rates.real) * self.period > np.log(_TOLERANCE))

    def resolves(self, rates: Complex[np.ndarray, " modes"]) -> Bool[np.ndarray, " modes"]:
        """Whether a mode takes enough steps to turn, and to fade, for them to show it."""
        return np.abs(rates) * self.period < _BAND * np.pi

    def response(self, omega: Float[np.ndarray, " omega"]) -> Complex[np.ndarray, "omega r inputs"]:
        triangle, turn = scipy.linalg.schur(self.by_state, "complex")
        pushed, seen, diagonal = turn.conj().T @ self.by_inputs, self.seen @ turn, np.diag(triangle)
        shifts = np.expm1(1j * omega * self.period) / self.period if self.period else 1j * omega
        response, shifted = np.empty((len(omega), *self.direct.shape), complex), -triangle
        for index, shift in enumerate(shifts):
            np.fill_diagonal(shifted, np.where(shift == diagonal, 1e-150, shift - diagonal))
            response[index] = seen @ scipy.linalg.solve_triangular(shifted, pushed)
        return response * np.exp(1j * omega * self.period)[:, None, None] + self.direct

    def continuous(self) -> "LinearSystem":
        """It keeps the modes that outlast a few steps. The rest, like a delay, is fitted."""
        if not self.period:
            return self
        slow = self._slow_part()
        if not self.direct.size:
            return slow
        most = len(self.by_state) + 8
        omega = _BAND * np.pi / self.period * (np.arange(8 * most) + 0.5) / (8 * most)
        wanted = self.response(omega)
        rest, count = wanted - slow.response(omega), 0
        while True:
            fast = _fit_delays(omega, rest, count, 2 / self.period)
            missed = np.abs(fast.response(omega) - rest).max(axis=(0, 1))
            if count >= most or np.all(missed <= _TOLERANCE * np.abs(wanted).max(axis=(0, 1))):
                return slow.beside(fast)
            count += 1 + count // 2

    def beside(self, other: "LinearSystem") -> "LinearSystem":
        return LinearSystem(
            scipy.linalg.block_diag(self.by_state, other.by_state),
            np.vstack([self.by_inputs, other.by_inputs]),
            np.hstack([self.seen, other.seen]),
            self.direct + other.direct,
            self.period,
        )

    def _slow_part(self) -> "LinearSystem":
        """With the same poles and residues."""

        def lasts(real: float, imaginary: float) -> bool:
            return np.hypot(real, imaginary) > np.exp(-1) and (real > 0 or abs(imaginary) > 1e-6)

        step = np.eye(len(self.by_state)) + self.period * self.by_state
        blocks, turn, count = scipy.linalg.schur(step, sort=lasts)
        slow, pushed = blocks[:count, :count], turn.T @ self.by_inputs
        if 0 < count < len(step):
            rest, between = blocks[count:, count:], blocks[:count, count:]
            pushed[:count] += scipy.linalg.solve_sylvester(slow, -rest, between) @ pushed[count:]
        rates = scipy.linalg.logm(slow).real / self.period if count else slow
        return LinearSystem(rates, pushed[:count], self.seen @ turn[:, :count], self.direct, 0.0)


def _fit_delays(omega: np.ndarray, wanted: np.ndarray, count: int, pole: float) -> LinearSystem:
    """The least-squares fit by so many Laguerre filters of each input, which delay it in turn."""
    (_, r, inputs), s = wanted.shape, 1j * omega[:, None]
    filters = pole / (s + pole) * ((s - pole) / (s + pole)) ** np.arange(count)
    design, wanted = np.hstack([np.ones_like(s), filters]), wanted.reshape(len(omega), -1)
    design, wanted = (np.vstack([x.real, x.imag]) for x in (design, wanted))
    weights = np.linalg.lstsq(design, wanted, 1e-9)[0]
    weights, each = weights.reshape(-1, r, inputs), np.eye(inputs)
    chain = -pole * (np.eye(count) + 2 * np.tri(count, k=-1))
    seen = weights[1:].swapaxes(0, 1).reshape(r, count * inputs)
    return LinearSystem(np.kron(chain, each), np.tile(pole * each, (count, 1)), seen, weights[0], 0)
