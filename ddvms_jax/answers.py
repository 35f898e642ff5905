"""What any model of a design study answers, whether it is steady or not."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.placement import entry_point
from ddvms_jax.rom import answers
from ddvms_jax.rom.driving import Inputs
from ddvms_jax.rom.parameters import GivenParameters

if TYPE_CHECKING:
    from ddvms_jax.studies.calibrate import Calibration
    from ddvms_jax.studies.sensitivity import Sensitivity

Times = Float[ArrayLike, " times"] | None
Within = Mapping[str, Any] | None


class Answers:
    """A steady model takes no `times` and no `inputs`. Otherwise, times default to the runs'."""

    @entry_point
    def solve(
        self,
        parameters: GivenParameters,
        times: Times = None,
        *,
        inputs: Inputs = None,
        output: str | None = None,
    ) -> Float[AnyArray, "..."]:
        """The whole solution at these parameters, with no initial state.

        It works under jit, vmap and grad. Called plainly, it warns once of a query that lies
        outside the design.

        Args:
            inputs: as for `predict`, from the runs' start on.
            output: the name of one, to give in place of the state.
        """
        return answers.solve(self, parameters, times, inputs, output)

    @entry_point
    def spread(
        self,
        parameters: GivenParameters,
        times: Times = None,
        *,
        inputs: Inputs = None,
        output: str | None = None,
        part: str | None = None,
    ) -> Float[AnyArray, "..."]:
        """The standard deviation of the error of `solve`, in the same shape.

        Args:
            part: "modes" for what is missed even of the runs themselves, or "interpolation" for
                what more runs would remove. Their squares add up.
        """
        return answers.spread(self, parameters, times, inputs, output, part)

    @entry_point
    def suggest(
        self, count: int = 1, *, within: Within = None, output: str | None = None
    ) -> Float[np.ndarray, "count parameters"]:
        """The runs to make next: those that together would cut the mean squared error most.

        Args:
            within: (low, high) or one value, for any parameter by name. Default: the runs' range.
            output: the one whose error counts. Default: the state.
        """
        from ddvms_jax.studies.suggest import suggest

        return suggest(self, count, within, output)

    @entry_point
    def calibrate(
        self,
        readings: Any,
        times: Times = None,
        *,
        sensors: Any = None,
        noise: Float[ArrayLike, "*sensors"] | float,
        inputs: Inputs = None,
        within: Within = None,
    ) -> "Calibration":
        """The `.parameters` that explain some readings best, and their `.covariance`.

        That includes the model's own error.

        Args:
            readings: a column for each sensor, and a row for each time. NaN stands for none. A
                dictionary or a pandas object names the sensors, and a frame's index gives times.
            sensors: indices of flattened unknowns, or names of columns or outputs. Default: the
                names of the readings, or else every unknown.
            noise: its standard deviation, for all sensors or each.
            within: where to look, as for `suggest`. One value fixes a parameter that is known.
        """
        from ddvms_jax.studies.calibrate import calibrate

        return calibrate(self, readings, times, sensors, noise, inputs, within)

    @entry_point
    def sensitivity(
        self,
        of: str | Callable[[Any], Any] | None = None,
        times: Times = None,
        *,
        inputs: Inputs = None,
        within: Within = None,
        samples: int = 1024,
    ) -> "Sensitivity":
        """Sobol's `.first` and `.total` indices by name, for parameters spread evenly `within`.

        Of several values, such as an output in time, they are shares of the summed variance. Each
        variable of the state counts by its own variation.

        Args:
            of: the name of an output, or a function of the solution. Default: the whole state.
            samples: a power of two. Each costs two solves, and one more for each parameter.
        """
        from ddvms_jax.studies.sensitivity import find_sensitivity

        return find_sensitivity(self, of, times, inputs, within, samples)
