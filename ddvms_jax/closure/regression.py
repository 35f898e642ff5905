"""The regression of the closure's targets on a form's features, factorised for any regulariser."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ddvms_jax.arrays import (
    AnyArray,
    Batch,
    compiled,
    is_traced,
    namespace,
    placed,
    solve_where_quickest,
)
from ddvms_jax.closure.forms import Form
from ddvms_jax.closure.layout import Layout, Products
from ddvms_jax.data.limits import check_size
from ddvms_jax.dynamics.features import Features
from ddvms_jax.dynamics.term import UNDRIVEN, Drive
from ddvms_jax.reduction.problem import ReducedProblem
from ddvms_jax.solve.ridge import Factorisation, factorise

#: The anchors' products are known by their squares, so weaker combinations are lost in round-off.
_WEAKEST = 1e-12


def factorise_form(
    form: Form, problem: ReducedProblem, products: Products = Products.DENSE
) -> Factorisation:
    """It is made once for all forms with these features. The targets may be traced."""
    key = ("svd", form.features, form.degree, form.constant, form.normalize, products)

    def make() -> Factorisation:
        layout = Layout.of(form.features, products, problem)
        data = problem.coefficients, problem.targets, problem.drive, layout.anchors
        used = form.used(problem.r, layout.explicit).sum()
        short, long = sorted((len(data[0]), used + len(() if data[-1] is None else data[-1])))
        # A QR, and an SVD of what that leaves.
        return solve_where_quickest(short**2 * (long + 10 * short), lambda: regress(form, *data))

    return problem.once(key, make)


def regress(
    form: Form, a: Batch, targets: Batch, drive: Drive = UNDRIVEN, anchors: Any = None
) -> Factorisation:
    """Of the targets on the features of `a`, with weights in the layout of these `anchors`."""
    layout = Layout(form.features, anchors)
    r, features = a.shape[1], layout.explicit
    check_size((len(a), 3 * layout.width(r)), "The feature matrix", "Use fewer snapshots or modes")
    size = np.sqrt(np.mean(np.sum(a**2, axis=1))) if form.normalize else 1.0
    scales = features.scales(r, size) * form.used(r, features)
    arrays: Any = a, drive, targets, anchors
    a, drive, targets, anchors = arrays if is_traced(arrays) else placed(arrays)
    explicit = _feature_matrix(features, a, drive)
    if anchors is None or not len(anchors):
        return factorise(explicit, targets, scales)
    xp, basis = namespace(a), _span_products(anchors) / size**2
    matrix = xp.hstack([explicit, (a @ anchors.T) ** 2 @ basis])
    svd = factorise(matrix, targets, np.append(scales, np.ones(basis.shape[1])))
    affine, further, spanned = namespace(svd.directions).split(
        svd.directions, [r + 1, len(scales)], axis=1
    )
    return svd._replace(
        scales=np.insert(scales, r + 1, np.ones(len(anchors))),
        directions=namespace(spanned).hstack([affine, spanned @ basis.T, further]),
    )


def _span_products(anchors: Float[AnyArray, "anchors r"]) -> Float[AnyArray, "anchors rank"]:
    """Combinations of the tensors z z' of the anchors z that are orthonormal.

    Their weights have the norm of the tensor that they make, so a ridge acts as in the dense form.
    """
    squares, vectors = namespace(anchors).linalg.eigh((anchors @ anchors.T) ** 2)
    weak = int((squares <= _WEAKEST * squares[-1]).sum())
    return vectors[:, weak:] / squares[weak:] ** 0.5


@compiled
def _feature_matrix(features: Features, a: Batch, drive: Drive) -> AnyArray:
    return features(a, drive)
