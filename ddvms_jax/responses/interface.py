"""What all responses share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray
from ddvms_jax.data.storable import Storable

#: Flattened and real. A steady solution has one time.
Solution = Float[AnyArray, "times unknowns"]


class Query(NamedTuple):
    """JAX may be tracing the parameters and the inputs.

    `integrate` runs the asked model's dynamics: for this query, from coefficients at some time, as
    the state or a named output.
    """

    parameters: Float[AnyArray, " parameters"]
    times: Float[np.ndarray, " times"] = np.zeros(1)
    inputs: Any = None
    integrate: Callable[["Query", AnyArray, float, str | None], Solution] | None = None


class Response(Storable, eqx.Module):
    """A solution from the parameters alone."""

    @abstractmethod
    def __call__(self, query: Query) -> Solution:
        """In the precision of its arrays."""

    @property
    @abstractmethod
    def r(self) -> int:
        """The number of its modes."""
