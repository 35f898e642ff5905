"""A recipe says how to fit a model. The validator knows recipes, and their candidates, by this."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.simulator import Simulator
from ddvms_jax.dynamics.term import Parameters
from ddvms_jax.reduction.fold import Fold


class Candidate(ABC):
    """A recipe with all that it leaves open, such as a ridge weight, settled."""

    @property
    @abstractmethod
    def size(self) -> tuple[int, ...]:
        """Orders candidates from simple to rich."""

    @abstractmethod
    def dynamics(self, fold: Fold, parameters: Parameters) -> Simulator:
        """Fitted to what the fold sees, and in its basis."""

    @abstractmethod
    def is_bounded(self) -> bool:
        """When fitted to all the data."""

    def follows_growth(self) -> bool:
        """Whether it then goes on with the instabilities that the data shows, if there are any."""
        return True


class Recipe(ABC):
    """Immutable. What it has fitted is kept with the problem."""

    #: A dear recipe comes after the cheap ones, and is spared if they leave no error to speak of.
    dear: bool = False

    @property
    @abstractmethod
    def r(self) -> int: ...

    def promise(self) -> float:
        """The least error that it may show. Recipes enter in rising order of this."""
        return 0.0

    @abstractmethod
    def enter(self) -> None:
        """Fit the candidates to the first fold, and race them on it."""

    @abstractmethod
    def finalists(self) -> Sequence[Candidate]:
        """Those that are worth the other folds, now that every recipe has entered."""

    @abstractmethod
    def errors(self, finalists: Sequence[Candidate], score: int) -> Float[np.ndarray, " finalists"]:
        """On the fold of one of the scores. A candidate that blows up has inf."""

    @abstractmethod
    def __str__(self) -> str: ...
