"""A fitted reduced order model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ddvms_jax.arrays import AnyArray, is_traced
from ddvms_jax.data import checks
from ddvms_jax.data.dates import Epoch, moment, on_clock
from ddvms_jax.data.layout import Layout
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.origins import note_origin
from ddvms_jax.dynamics import rollout, stepping
from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stochastic.perturbations import Perturbations
from ddvms_jax.dynamics.term import Needs
from ddvms_jax.errors import InputError
from ddvms_jax.precision import in_float64
from ddvms_jax.reduction.basis import Basis, as_array
from ddvms_jax.reduction.problem import Run
from ddvms_jax.rom.band import Band
from ddvms_jax.rom.driving import (
    Inputs,
    as_drive,
    as_inputs,
    as_signal,
    in_order,
    sampled,
)
from ddvms_jax.rom.forecast import Forecast, check_drive, checked_path
from ddvms_jax.rom.history import Estimated
from ddvms_jax.rom.landmarks import landmarks_of
from ddvms_jax.rom.members import Members, Seed
from ddvms_jax.rom.parameters import (
    GivenParameters,
    as_parameters,
    describe_parameters,
    order_parameters,
)
from ddvms_jax.rom.range import Range
from ddvms_jax.rom.readout import Decoder, Output
from ddvms_jax.rom.record import Ending, Selection, Training
from ddvms_jax.rom.seal import EDITED, Seal, take_fingerprint
from ddvms_jax.rom.trust import Trust, Untested
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage.files import PathLike

if TYPE_CHECKING:
    import diffrax

_TRACED_STEPS = 4096


class FittedModel(eqx.Module):
    """An immutable pytree. Users get it as a `ROM`, which adds the pages that are drawn of it."""

    basis: Basis
    dynamics: Simulator
    training: Training = eqx.field(static=True)
    selection: Selection = eqx.field(static=True)
    endings: tuple[Ending, ...] = eqx.field(static=True, default=())
    decoder: Decoder | None = None
    readouts: dict[str, Output] = eqx.field(default_factory=dict)
    seal: Seal = eqx.field(static=True, default=Seal())
    range: Range | None = eqx.field(static=True, default=None)
    perturbations: Perturbations | None = None
    landmarks: Float[AnyArray, "landmarks length columns"] | None = None

    # By identity, so that `jax.jit(rom.integrate)` can look its compilation up.
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other

    @cached_property
    def trust(self) -> Trust | Untested:
        """What the back-tests say of it. That is unknown once its weights have been changed.

        Weights that JAX is tracing cannot be compared, and count as unchanged.
        """
        trust, fingerprint = self.seal
        if fingerprint is None or is_traced(self._weights):
            return trust
        return trust if take_fingerprint(self._weights) == fingerprint else EDITED

    def with_trust(self, trust: Trust | Untested) -> Self:
        """The same model with this trust, which holds until its weights are changed."""
        return replace(self, seal=Seal(trust, take_fingerprint(self._weights)))

    @property
    def _weights(self) -> Any:
        return self.basis, self.decoder, self.dynamics, self.perturbations, self.readouts

    @property
    def r(self) -> int:
        return self.basis.r

    @property
    def model(self) -> Model:
        """The terms of its equation."""
        return self.dynamics.model

    @property
    def memory(self) -> Simulator | None:
        """Its dynamics, if they look back over some `duration`."""
        return self.dynamics if self.dynamics.duration else None

    @property
    def scheme(self) -> stepping.Scheme:
        return self.dynamics.scheme

    @property
    def stepper(self) -> "diffrax.AbstractSolver":
        """The method that advances it in time, as a diffrax solver."""
        return self.scheme.stepper

    @property
    def max_step(self) -> float:
        """The longest time step."""
        return self.scheme.max_step

    @property
    def needs(self) -> Needs:
        """How many inputs and parameters it takes."""
        return self.dynamics.needs

    @property
    def noise(self) -> Float[AnyArray, "r r"]:
        """The covariance of the random kick that drives the coefficients. Zero if there is none."""
        own = self.perturbations
        return np.zeros((self.r,) * 2) if own is None else own.size**2 * own.noise.covariance

    @property
    def layout(self) -> Layout:
        return self.basis.layout

    @property
    def epoch(self) -> Epoch | None:
        """Of the run that a forecast continues."""
        return self.endings[-1].epoch if self.endings else None

    def ending(self, runs: Sequence[Run]) -> Self:
        """With its own estimate of where each of these runs ends, and some states on the way."""
        endings = (
            Ending.of(self.simulator(run.parameters), run.history, run.parameters, run.epoch)
            for run in runs
            if not run.pauses
        )
        landmarks = landmarks_of(self.simulator(runs[0].parameters), runs)
        return replace(self, endings=tuple(endings), landmarks=landmarks)

    def simulator(self, parameters: GivenParameters = None) -> Simulator:
        """The model in time. `parameters` are ignored by a model that takes none."""
        values = as_parameters(self, parameters) if self.needs.parameters else None
        return self.dynamics.at(values)

    @in_float64
    def project(self, states: Float[ArrayLike, "..."]) -> Float[AnyArray, "*batch r"]:
        """The coefficients of one state or many."""
        return self.basis.project(states)

    @in_float64
    def reconstruct(self, coefficients: Float[ArrayLike, "*batch r"]) -> Float[AnyArray, "..."]:
        """The full states of one set of coefficients or many, with what the decoder adds."""
        return self.basis.as_fields(self.expanded(coefficients))

    def expanded(self, coefficients: Float[ArrayLike, "*batch r"]) -> Float[AnyArray, "..."]:
        """The same, flattened and real."""
        states = self.basis.expanded(coefficients)
        if self.decoder is not None:
            states += (
                self.decoder(as_array(coefficients, "the coefficients")) @ self.decoder.modes.T
            )
        return states

    @in_float64
    def outputs(
        self,
        coefficients: Float[ArrayLike, "*batch r"],
        *,
        parameters: GivenParameters = None,
        inputs: Float[ArrayLike, "..."] | None = None,
    ) -> dict[str, AnyArray]:
        """Each output by name, at one set of coefficients or many. Works under jit, vmap and grad.

        An output may also depend on the `parameters`, or on the `inputs` at the same times.
        """
        a = as_array(coefficients, "the coefficients")
        if not self.readouts:
            raise InputError("The model has no outputs. Fit it to Snapshots(..., outputs={...}).")
        if a.shape[-1:] != (self.r,):
            raise InputError(f"The coefficients have shape {a.shape}. End it with r = {self.r}.")
        inputs = in_order(inputs, self.training.input_names).values
        parameters = order_parameters(self, parameters)
        a = jnp.asarray(a) if is_traced(parameters, inputs, self.readouts) else a
        return {
            name: own(
                a, as_drive(parameters, inputs, own.readout.encoding.needs, a.shape[:-1], name)
            )
            for name, own in self.readouts.items()
        }

    @in_float64
    def integrate(
        self,
        a0: Float[ArrayLike, " r"],
        times: Float[ArrayLike, " times"],
        *,
        parameters: GivenParameters = None,
        inputs: Inputs = None,
        controller: "diffrax.AbstractStepSizeController | None" = None,
        max_steps: int | None = None,
    ) -> Float[Array, "times r"]:
        """The coefficients at `times`, from `a0` at `times[0]`. Works under jit, vmap and grad.

        A blow-up gives inf or NaN, and raises nothing. A model with memory assumes the likeliest
        past, given `a0`. To give it the real one, use `forecast(times, after=...)`.

        Args:
            parameters: the physical parameters, for a parametric model. Those in a dictionary or a
                pandas row are matched by name.
            inputs: a function t -> v that JAX can trace, or its values at `times`. Those in a
                dictionary or a pandas frame are matched by name, and by the frame's times.
            controller: a diffrax controller, for adaptive steps with a stepper such as Tsit5. A
                model with memory keeps its own steps.
            max_steps: the most steps, when their number is not known at compile time: with a
                controller, or when `times` is traced (default: 4096, or 4 for each time). Traced
                times that need more, or do not increase, give NaN.
        """
        start = as_array(a0, "the initial coefficients")
        if start.shape != (self.r,):
            raise InputError(
                f"The initial coefficients have shape {start.shape}, not ({self.r},). Use "
                "rom.project(u0) for a full state, and jax.vmap for several."
            )
        traced = is_traced(times)
        grid: Any = jnp.asarray(times, float) if traced else self._grid(times)
        needs, inputs = self.needs, as_inputs(inputs, self.training, grid, self.training.epoch)
        values = as_parameters(self, parameters)
        signal = as_signal(inputs, grid, needs.inputs, self.training.input_order)
        dynamics = self.simulator(values)
        if controller is not None and isinstance(dynamics, Equation):
            from ddvms_jax.dynamics.stepping import adaptive_steps

            field = replace(dynamics.field, inputs=signal)
            return adaptive_steps(self.stepper, field, start, grid, controller, max_steps)
        if traced:
            most = max_steps or max(_TRACED_STEPS, 4 * len(grid))
            steps = dynamics.plan_steps(grid, self.r, most)
        else:
            steps = dynamics.plan_steps(grid, self.r)
        samples = sampled(signal, steps)
        state = rollout.start_at(dynamics, start, samples)
        path = rollout.follow(dynamics, state, steps, samples)
        return jax.device_put(path) if isinstance(path, np.ndarray) else path

    @in_float64
    def predict(
        self, u0: Float[ArrayLike, "..."], times: Float[ArrayLike, " times"], **options: Any
    ) -> Float[np.ndarray, "times *field"]:
        """The full states at `times`, from `u0` at `times[0]`. Takes the options of `integrate`.

        Raises `DivergenceError` if the model blows up. Warns, once, of a start, a parameter or an
        input that is unlike the training data.
        """
        if is_traced(self.dynamics, u0, times, options):
            raise InputError("predict checks its result, so it cannot be traced. Use integrate.")
        grid = self._grid(times)
        options["inputs"] = as_inputs(
            options.get("inputs"), self.training, grid, self.training.epoch
        )
        shape = (len(grid), *self.basis.field_shape)
        check_size(shape, "The prediction", "Use integrate, and reconstruct a few times at once")
        a0 = self.project_start(u0)
        options["parameters"] = as_parameters(self, options.get("parameters"))
        check_drive(self, grid, options["parameters"], options.get("inputs"))
        return np.asarray(self.reconstruct(checked_path(self, a0, grid, **options)))

    def project_start(self, u0: Float[ArrayLike, "..."]) -> Float[np.ndarray, " r"]:
        """The coefficients of an initial state, checked."""
        flat = np.asarray(self.basis.flattened(u0))
        if flat.ndim > 1:
            raise InputError(f"u0 has shape {np.shape(u0)}. Give one state, the one at times[0].")
        a0 = checks.finite_array(self.project(u0), "the initial state")
        if self.range is not None:
            self.range.check_start(flat, np.asarray(self.basis.expanded(a0)), a0)
        return a0

    def _grid(self, times: Any) -> Float[np.ndarray, " times"]:
        return checks.increasing_times(on_clock(times, self.training.epoch))

    @in_float64
    def forecast(
        self,
        times: Float[ArrayLike, " times"],
        *,
        after: Snapshots | Estimated | None = None,
        run: int = -1,
        parameters: GivenParameters = None,
        inputs: Inputs = None,
    ) -> Float[np.ndarray, "times *field"]:
        """The full states at later `times`, from the model's own estimate of where the data ends.

        The times may be dates, if the data's were. Numbers are on the clock of the run that is
        continued.

        It is the best single guess. For chaos that may be the mean of an ensemble, which fades to
        the data's mean: `sample` gives runs that look like the system. Raises `DivergenceError` if
        the model blows up.

        Args:
            after: recent snapshots to continue, with their inputs. The fit need not have seen them.
                Or an estimate from `assimilate`.
            run: or which training run to continue. Default: the last.
            parameters: default: those of that run.
            inputs: a function t -> v that JAX can trace, or its values at `times`. Those in a
                dictionary or a pandas frame are matched by name, and by the frame's times.
        """
        return Forecast.of(self, times, run, parameters, inputs, after).states(slice(None))

    @in_float64
    def forecast_coefficients(
        self,
        times: Float[ArrayLike, " times"],
        *,
        after: Snapshots | Estimated | None = None,
        run: int = -1,
        parameters: GivenParameters = None,
        inputs: Inputs = None,
    ) -> Float[np.ndarray, "times r"]:
        """The coefficients behind `forecast`, such as for `outputs`."""
        return Forecast.of(self, times, run, parameters, inputs, after).coefficients

    @in_float64
    def sample(
        self,
        times: Float[ArrayLike, " times"],
        members: int = 32,
        seed: Seed = 0,
        *,
        after: Snapshots | Estimated | None = None,
        run: int = -1,
        parameters: GivenParameters = None,
        inputs: Inputs = None,
    ) -> Float[np.ndarray, "members times *field"]:
        """Runs that could each be the truth. The other arguments are those of `forecast`.

        They differ in their noise, if the model has any, in their start, in their weights, and
        where gaps in the data were filled. They are of the state, without the noise of measurement.
        The same `seed`, a whole number or a JAX key, gives the same members.
        """
        forecast = Forecast.of(self, times, run, parameters, inputs, after)
        shape = (
            checks.whole_number(members, "members"),
            len(forecast.times),
            *self.basis.field_shape,
        )
        check_size(shape, "The ensemble", "Ask for less, or stream it with ddvms predict --members")
        ensemble = Members(forecast)
        paths = ensemble.drawn(members, seed)
        states = np.empty((*shape[:2], *self.layout.shape), complex if self.basis.paired else float)
        note_origin(states, self.basis.sources)
        for index in range(members):
            states[index] = ensemble.states(paths, seed, index, slice(None))
        return states

    @in_float64
    def band(
        self,
        times: Float[ArrayLike, " times"],
        level: float = 0.9,
        *,
        after: Snapshots | Estimated | None = None,
        run: int = -1,
        parameters: GivenParameters = None,
        inputs: Inputs = None,
        with_noise: bool = False,
    ) -> tuple[Float[np.ndarray, "times *field"], Float[np.ndarray, "times *field"]]:
        """(low, high) around `forecast`, meant to hold the fraction `level` of the true values.

        Those are the values without their noise, or `with_noise` the measurements to come. The
        width comes from an ensemble, calibrated on the back-tests. Of complex states, the real and
        the imaginary parts are bounded, each by itself.
        """
        forecast = Forecast.of(self, times, run, parameters, inputs, after)
        return Band.of(forecast, level, with_noise).bounds(slice(None))

    def save(self, path: PathLike) -> None:
        """Write a versioned HDF5 file, atomically. `load` reads it."""
        from ddvms_jax.rom.storage import write_rom

        write_rom(path, self)

    def __repr__(self) -> str:
        return "\n".join([self.headline(), *(f"  {name:<8} {text}" for name, text in self.rows())])

    def headline(self) -> str:
        return f"ROM with r = {self.r}, {self.trust.headline()}"

    def rows(self) -> list[tuple[str, str]]:
        """The labelled lines that `print` shows."""
        first, last = (
            moment(x, self.training.epoch) for x in (self.training.start, self.training.stop)
        )
        window = f"{first} to {last.removeprefix('t = ')}"
        layout = self.layout
        shape = f"{'complex, ' * self.basis.paired}shape {layout.shape}"
        field = _some([shape, *(layout.columns or layout.variables)])
        rows = [*self.trust.rows(), ("field", field), ("trained", window)]
        if self.training.parameter_names:
            rows.append(("runs at", _some(describe_parameters(self))))
        if self.training.input_names:
            rows.append(("inputs", _some(self.training.input_names)))
        rows.append(("memory" if self.memory else "stepper", str(self.dynamics)))
        if self.perturbations is not None and self.perturbations.noise.order:
            rows.append(("noise", str(self.perturbations)))
        if self.decoder is not None:
            rows.append(("decoder", str(self.decoder)))
        rows += [("output", f"{name}: {output}") for name, output in self.readouts.items()]
        if self.trust == EDITED:
            return [*rows, ("fitted", f"before the change: {self.selection.describe()}")]
        return rows + self.selection.rows()


def _some(names: Sequence[str]) -> str:
    return ", ".join([*names[:13], *["..."] * (len(names) > 13)])
