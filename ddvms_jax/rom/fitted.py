"""A fitted reduced order model."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ddvms_jax.arrays import AnyArray, cast, is_traced, on_host
from ddvms_jax.coordinates.interface import Coordinates
from ddvms_jax.data.dates import Epoch
from ddvms_jax.data.layout import Layout
from ddvms_jax.data.limits import check_size
from ddvms_jax.data.sources import Sources
from ddvms_jax.dynamics.interface import History
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.stepping import Scheme
from ddvms_jax.dynamics.stochastic.draws import Seed
from ddvms_jax.dynamics.stochastic.perturbations import Perturbations
from ddvms_jax.dynamics.term import Needs
from ddvms_jax.errors import InputError
from ddvms_jax.placement import entry_point
from ddvms_jax.precision import detach, is_tracing
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.reduction.problem import Run
from ddvms_jax.responses.study import Study
from ddvms_jax.rom import paths, running
from ddvms_jax.rom.band import Band
from ddvms_jax.rom.driving import Inputs, as_drive, as_inputs, check_drive_along, in_order
from ddvms_jax.rom.forecast import Forecast
from ddvms_jax.rom.history import Estimated, project_start
from ddvms_jax.rom.landmarks import pick_landmarks
from ddvms_jax.rom.members import Members
from ddvms_jax.rom.output import Output
from ddvms_jax.rom.parameters import Expected, GivenParameters, as_parameters, order_parameters
from ddvms_jax.rom.range import Range
from ddvms_jax.rom.record import Ending, Selection, Training
from ddvms_jax.rom.running import Rate, RunState
from ddvms_jax.rom.seal import EDITED, Seal, take_fingerprint
from ddvms_jax.rom.summary import describe
from ddvms_jax.rom.trust import Trust, Untested
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.storage.files import PathLike

if TYPE_CHECKING:
    import diffrax

After = Snapshots | History | Estimated | None


class FittedModel(eqx.Module):
    """An immutable pytree. Users get it as a `ROM`, which adds the pages that are drawn of it.

    Called plainly, its forecasts return NumPy arrays, and raise or warn. Under jit, vmap or grad
    they return JAX arrays with the same values, and a blow-up gives NaN.
    """

    coordinates: Coordinates
    dynamics: Simulator
    training: Training = eqx.field(static=True)
    selection: Selection = eqx.field(static=True)
    endings: tuple[Ending, ...] = eqx.field(static=True, default=())
    readouts: dict[str, Output] = eqx.field(default_factory=dict)
    seal: Seal = eqx.field(static=True, default=Seal())
    range: Range | None = eqx.field(static=True, default=None)
    perturbations: Perturbations | None = None
    landmarks: Float[AnyArray, "landmarks length columns"] | None = None
    study: Study | None = None

    is_steady: ClassVar[bool] = False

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
        return trust if take_fingerprint(*self._weights) == fingerprint else EDITED

    def with_trust(self, trust: Trust | Untested) -> Self:
        """The same model with this trust, which holds until its weights are changed."""
        fingerprint = None if is_traced(self._weights) else take_fingerprint(*self._weights)
        return replace(self, seal=Seal(trust, fingerprint))

    @property
    def _weights(self) -> Any:
        return self.dynamics, self.coordinates, self.perturbations, self.readouts, self.study

    @property
    def basis(self) -> Basis:
        return self.coordinates.basis

    def add_sources(self, sources: Iterable[Sources]) -> Self:
        """For a model that was fitted to more files than its basis was."""
        basis = self.basis.add_sources(sources)
        return self if basis is self.basis else eqx.tree_at(lambda rom: rom.basis, self, basis)

    @property
    def dtype(self) -> np.dtype:
        """The precision of its weights, in which it takes and gives everything."""
        return self.basis.mean.dtype

    def cast(self, tree: Any) -> Any:
        """The tree with its real arrays in that precision."""
        return cast(detach(tree), self.dtype)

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
    def scheme(self) -> Scheme:
        return self.dynamics.scheme

    @property
    def stepper(self) -> "diffrax.AbstractSolver":
        """The method that advances it in time, as a diffrax solver."""
        return self.scheme.stepper

    @property
    def max_step(self) -> float:
        """The longest time step."""
        return self.scheme.max_step

    @cached_property
    def needs(self) -> Needs:
        """How many inputs and parameters it takes."""
        return self.dynamics.needs

    @cached_property
    def expected(self) -> Expected:
        """The parameters that it takes."""
        box = None if self.range is None else self.range.parameters
        return Expected(self.needs.parameters, self.training.parameter_names, box)

    @property
    def is_edited(self) -> bool:
        return self.trust == EDITED

    @property
    def noise(self) -> Float[AnyArray, "r r"]:
        """The covariance of the random kick that drives the coefficients. Zero if there is none."""
        if (random := self.perturbations) is None:
            return np.zeros((self.r,) * 2)
        return random.size**2 * random.noise.covariance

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
        landmarks = pick_landmarks(self.simulator(runs[0].parameters), runs)
        return replace(self, endings=tuple(endings), landmarks=landmarks)

    def simulator(self, parameters: GivenParameters = None) -> Simulator:
        """The model in time. `parameters` are ignored by a model that takes none."""
        values = as_parameters(self, parameters) if self.needs.parameters else None
        # Without x64, JAX narrows the NumPy arrays that it traces, but not its own.
        ready = self.cast if is_traced(self.dynamics) else detach
        return ready(self.dynamics).at(values)

    @entry_point
    def project(self, states: Float[ArrayLike, "..."]) -> Float[AnyArray, "*batch r"]:
        """The coefficients of one state or many."""
        return self.coordinates.encode(self.basis.flattened(states))

    @entry_point
    def reconstruct(self, coefficients: Float[ArrayLike, "*batch r"]) -> Float[AnyArray, "..."]:
        """The full states of one set of coefficients or many, with what the decoder adds."""
        basis = self.basis
        return basis.as_fields(self.coordinates.decode(basis.as_coefficients(coefficients)))

    @entry_point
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
        if not self.readouts:
            raise InputError("The model has no outputs. Fit it to Snapshots(..., outputs={...}).")
        a, outputs = self.basis.as_coefficients(coefficients), {}
        inputs = in_order(inputs, self.training.input_names).values
        parameters = order_parameters(self, parameters)
        a = jnp.asarray(a) if is_traced(parameters, inputs, self.readouts) else a
        for name, output in self.readouts.items():
            drive = as_drive(parameters, inputs, output.readout.encoding.needs, a.shape[:-1], name)
            outputs[name] = output(a, self.cast(drive))
        return outputs

    @entry_point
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
        path = paths.integrate(
            self,
            a0,
            times,
            parameters=parameters,
            inputs=inputs,
            controller=controller,
            max_steps=max_steps,
        )
        return jax.device_put(path) if isinstance(path, np.ndarray) else path

    @entry_point
    def predict(
        self, u0: Float[ArrayLike, "..."], times: Float[ArrayLike, " times"], **options: Any
    ) -> Float[AnyArray, "times *field"]:
        """The full states at `times`, from `u0` at `times[0]`. Takes the options of `integrate`.

        Raises `DivergenceError` if the model blows up. Warns, once, of a start, a parameter or an
        input that is unlike the training data.
        """
        grid = paths.as_grid(self, times)
        inputs = as_inputs(options.pop("inputs", None), self.training, grid, self.training.epoch)
        shape = (len(grid), *self.basis.field_shape)
        check_size(shape, "The prediction", "Use integrate, and reconstruct a few times at once")
        a0 = project_start(self, u0)
        parameters = as_parameters(self, options.pop("parameters", None))
        drive = {"parameters": parameters, "inputs": inputs}
        check_drive_along(self, grid, **drive)
        path = paths.integrate_checked(self, a0, grid, **drive, **options)
        if self.range is not None and not is_traced(path, self.coordinates):
            self.range.check_escape(self.coordinates.measure_escape(path), grid)
        return on_host(self.reconstruct(path))

    @entry_point
    def start(
        self, recent: Any = None, *, parameters: GivenParameters = None, inputs: Any = None
    ) -> RunState:
        """A state to go on from, with `step`. It is a pytree of arrays.

        Args:
            recent: one full state, or a history as for `forecast(after=...)`. Default: the end of
                the last training run.
            parameters: the state keeps them. Default: those of the history.
            inputs: their values at the one state. Default: those of the first step.
        """
        return running.start(self, recent, parameters, inputs)

    @entry_point
    def step(
        self, state: RunState, dt: Any, *, inputs: Any = None, parameters: GivenParameters = None
    ) -> RunState:
        """The state a time `dt` later, with no noise. Raises `DivergenceError` on a blow-up.

        A long `dt` is cut into the model's own steps. If it moves in ticks, `dt` must be a whole
        number of them. A `dt` that JAX is tracing must be one such step, or else it gives NaN.

        Args:
            inputs: their values at the end of the step. They get there along a straight line.
            parameters: for this step and those after it. Default: those that the state keeps.
        """
        return running.step(self, state, dt, inputs, parameters)

    @entry_point
    def observe(self, state: RunState) -> Float[AnyArray, "..."]:
        """The full state, in the field's shape."""
        return running.observe(self, state)

    @entry_point
    def vector_field(self, parameters: GivenParameters = None) -> Rate:
        """The rate of change of the coefficients, as f(t, a, inputs), for `diffrax.ODETerm`.

        `inputs` are their values, or a function of time. A model that moves in ticks has none.
        """
        return running.vector_field(self, parameters)

    @entry_point
    def forecast(
        self,
        times: Float[ArrayLike, " times"],
        *,
        after: After = None,
        run: int = -1,
        parameters: GivenParameters = None,
        inputs: Inputs = None,
    ) -> Float[AnyArray, "times *field"]:
        """The full states at later `times`, from the model's own estimate of where the data ends.

        The times may be dates, if the data's were. Numbers are on the clock of the run that is
        continued.

        It is the best single guess. For chaos that may be the mean of an ensemble, which fades to
        the data's mean: `sample` gives runs that look like the system. Raises `DivergenceError` if
        the model blows up.

        Args:
            after: recent snapshots to continue, with their inputs. The fit need not have seen them.
                Or an estimate from `assimilate`, or a `History`, whose values JAX may be tracing.
            run: or which training run to continue. Default: the last.
            parameters: default: those of that run.
            inputs: a function t -> v that JAX can trace, or its values at `times`. Those in a
                dictionary or a pandas frame are matched by name, and by the frame's times.
        """
        return Forecast.of(self, times, run, parameters, inputs, after).states(slice(None))

    @entry_point
    def forecast_coefficients(
        self,
        times: Float[ArrayLike, " times"],
        *,
        after: After = None,
        run: int = -1,
        parameters: GivenParameters = None,
        inputs: Inputs = None,
    ) -> Float[AnyArray, "times r"]:
        """The coefficients behind `forecast`, such as for `outputs`."""
        return Forecast.of(self, times, run, parameters, inputs, after).coefficients

    @entry_point
    def sample(
        self,
        times: Float[ArrayLike, " times"],
        members: int = 32,
        seed: Seed = 0,
        *,
        after: After = None,
        run: int = -1,
        parameters: GivenParameters = None,
        inputs: Inputs = None,
    ) -> Float[AnyArray, "members times *field"]:
        """Runs that could each be the truth. The other arguments are those of `forecast`.

        They differ in their noise, if the model has any, in their start, in their weights, and
        where gaps in the data were filled. They are of the state, without the noise of measurement.
        The same `seed`, a whole number or a JAX key, gives the same members, however many.
        """
        forecast = Forecast.of(self, times, run, parameters, inputs, after)
        return Members(forecast).sample(members, seed)

    @entry_point
    def band(
        self,
        times: Float[ArrayLike, " times"],
        level: float = 0.9,
        *,
        after: After = None,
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
        if is_tracing(self, after, parameters, inputs):
            raise InputError("JAX cannot trace band. Call it outside jit, or use sample.")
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
        return describe(self)
