"""The combinations of features that a trajectory fit works in."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from ddvms_jax.closure.forms import Form
from ddvms_jax.dynamics.monomials import Monomials
from ddvms_jax.dynamics.term import Drive
from ddvms_jax.reduction.problem import ReducedProblem

#: A fit costs the square of its number of weights. Beyond this many, the weakest are left out.
MOST_WEIGHTS = 600
#: With no equation, the linear terms are the model and not a correction, so ridge spares them.
_LINEAR_FREEDOM = 30.0
_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Directions:
    """Rows of weights, strongest first, of equal size under the ridge.

    `strengths` are their mean squares on the data.
    """

    rows: Float[np.ndarray, "directions features"]
    strengths: Float[np.ndarray, " directions"]

    @classmethod
    def of(cls, form: Form, problem: ReducedProblem) -> Self:
        a, r, features = problem.coefficients, problem.r, form.features
        # About the data's mean, so that a large mean does not pass for a nonlinear term.
        centre = a.mean(axis=0) if form.constant else np.zeros(r)
        size = np.sqrt(np.mean(np.sum((a - centre) ** 2, axis=1))) or 1.0
        scales = features.scales(r, size)
        if problem.learned:
            scales = scales * np.where(features.degrees(r) <= 1, _LINEAR_FREEDOM, 1)
        rows = (scales[:, None] * _centre_features(form, centre))[form.used(r)]
        some = slice(None, None, len(a) // _ROWS + 1)
        drive = Drive(*(None if part is None else part[some] for part in problem.drive))
        values = features(a[some], drive) @ rows.T
        _, singular, right = np.linalg.svd(values, full_matrices=False)
        most = max(MOST_WEIGHTS // r, r + 1)
        return cls(right[:most] @ rows, singular[:most] ** 2 / len(values))

    def above(self, ridge: float) -> Float[np.ndarray, "directions features"]:
        """Without those that this ridge weight would hold at zero anyway."""
        return self.rows[: max(1, int(np.sum(self.strengths > 1e-2 * ridge)))]


def _centre_features(form: Form, centre: np.ndarray) -> Float[np.ndarray, "features features"]:
    """Row i holds the weights of feature i of (a - centre), where the blocks are monomials."""
    r, blocks = len(centre), form.features.blocks
    matrix, change = np.eye(len(form.features.degrees(r))), np.eye(r + 1)
    change[1:, 0] = -centre
    edges = np.cumsum([0, *(len(block.degrees(r)) for block in blocks)])
    places = zip(blocks, map(slice, edges, edges[1:]), strict=True)
    monomials = [(block, rows) for block, rows in places if isinstance(block, Monomials)]
    for block, rows in monomials:
        modes = min(r, block.leading or r)
        identity = np.eye(rows.stop - rows.start)
        for into, columns in monomials:
            if into.lowest <= block.highest:
                part = change[: modes + 1, : min(r, into.leading or r) + 1]
                matrix[rows, columns] = block.substitute(identity, part, into)
    return matrix
