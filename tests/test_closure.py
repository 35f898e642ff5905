import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import evaluate
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.closure.regression import regress
from ddvms_jax.dynamics.monomials import QUADRATIC
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.solve.ridge import factorise


def data(seed, r, count=30):
    random = np.random.default_rng(seed)
    a = random.standard_normal((count, r)) * 0.5 ** np.arange(r)
    return a, a + random.standard_normal((count, r))


@pytest.mark.parametrize("tolerance", [3.0, 0.8, 1e-6])
def test_the_papers_matrix_gives_the_same_closure(tolerance):
    (a, targets), r = data(0, 3), 3
    matrix = np.zeros((len(a), r, r**2 + r**3))
    for i in range(r):
        matrix[:, i, i * r : (i + 1) * r] = a
        matrix[:, i, r**2 + i * r**2 : r**2 + (i + 1) * r**2] = [np.kron(x, x) for x in a]
    left, values, right = np.linalg.svd(matrix.reshape(len(a) * r, -1), full_matrices=False)
    kept = values >= tolerance
    expected = right[kept].T @ (left[:, kept].T @ targets.ravel() / values[kept])
    svd = regress(dv.Quadratic(), a, targets)
    truncation = dv.TruncatedSVD(tolerance=tolerance)
    (rank,) = truncation.path(svd.singular_values)
    closure = Operators.from_weights(svd.solve(truncation.gains(svd.singular_values, rank)))
    assert r * rank == kept.sum()
    found = np.concatenate([closure.linear.ravel(), closure.quadratic.ravel()])
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_ridge_solves_the_normal_equations():
    a, targets = data(1, 4)
    svd = regress(dv.Linear(constant=True), a, targets)
    weights = svd.solve(dv.Ridge().gains(svd.singular_values, 0.1))
    features = np.column_stack([np.ones(len(a)), a])
    normal = features.T @ features + 0.1 * np.linalg.norm(features, 2) ** 2 * np.eye(5)
    np.testing.assert_allclose(weights[:, :5].T, np.linalg.solve(normal, features.T @ targets))
    assert not weights[:, 5:].any()


def conserving_least_squares(svd, a, targets, ridges):
    """The objective as (matrix, right-hand side) in a null space found by sampling, and its map."""
    r, used = a.shape[1], svd.scales > 0
    samples = np.random.default_rng(0).standard_normal((80, r))
    cubic = (QUADRATIC(samples) * svd.scales * (np.arange(len(used)) > r))[:, used]
    null = scipy.linalg.null_space(np.einsum("si,sm->sim", samples, cubic).reshape(80, -1))
    features = (QUADRATIC(a) * svd.scales)[:, used]
    penalty = np.diag(np.repeat(np.sqrt(ridges), used.sum())) * svd.singular_values[0]
    matrix = np.vstack([np.kron(np.eye(r), features), penalty]) @ null
    right = np.concatenate([targets.T.ravel(), np.zeros(len(penalty))])

    def weights(z):
        result = np.zeros((r, len(used)))
        result[:, used] = (null @ z).reshape(r, -1) * svd.scales[used]
        return result

    return matrix, right, weights


@pytest.mark.parametrize("count", [6, 30])
def test_conserving_fit_is_the_constrained_optimum_with_a_weight_for_each_scale(count):
    (a, targets), ridges = data(2, 4, count), np.array([1e-5, 1e-5, 1e-1, 1e-1])
    form = dv.Conserving(constant=True, normalize=True)
    svd = regress(form, a, targets)
    matrix, right, weights = conserving_least_squares(svd, a, targets, ridges)
    expected = weights(np.linalg.lstsq(matrix, right)[0])
    np.testing.assert_allclose(form.solve(svd, ridges), expected, atol=1e-8)


def test_dissipative_fit_is_the_constrained_optimum():
    (a, targets), ridges, form = data(3, 2), np.array([1e-3, 1e-2]), dv.Dissipative()
    svd = regress(form, a, targets)
    matrix, right, weights = conserving_least_squares(svd, a, targets, ridges)

    # Projected gradient descent. The null space is orthonormal, so projecting is clipping.
    to_linear = np.array([weights(z)[:, 1:3] for z in np.eye(matrix.shape[1])])
    z, rate = np.zeros(matrix.shape[1]), np.linalg.norm(matrix, 2) ** -2
    for _ in range(3000):
        z -= rate * matrix.T @ (matrix @ z - right)
        linear = np.tensordot(z, to_linear, 1)
        values, vectors = np.linalg.eigh((linear + linear.T) / 2)
        z -= np.tensordot(to_linear, (vectors * np.maximum(values, 0)) @ vectors.T)
    assert np.trace(dv.Conserving().solve(svd, ridges)[:, 1:3]) > 0.1
    np.testing.assert_allclose(form.solve(svd, ridges), weights(z), atol=1e-7)


@given(st.integers(0, 999), st.integers(1, 6), st.floats(-12, 0), st.floats(-12, 0))
def test_constrained_closures_never_produce_energy(seed, r, large, small):
    a, targets = data(seed, r)
    ridges = 10.0 ** np.where(np.arange(r) < r // 2, large, small)
    svd = regress(dv.Conserving(), a, targets)
    probes = 10 * np.random.default_rng(seed).standard_normal((50, r))
    conserving = Operators.from_weights(dv.Conserving().solve(svd, ridges))
    round_off = 1e-13 * (1 + np.abs(conserving.weights()).max()) * np.abs(probes).max() ** 3
    cubic = np.einsum("ijk,si,sj,sk->s", conserving.quadratic, probes, probes, probes)
    assert np.abs(cubic).max() < round_off
    dissipative = Operators.from_weights(dv.Dissipative().solve(svd, ridges))
    assert np.sum(probes * evaluate(dissipative, probes), axis=1).max() < round_off


@pytest.mark.parametrize("form", [dv.Quadratic(), dv.Conserving()], ids=lambda form: form.label)
def test_a_regression_has_the_gradient_of_differences_by_its_targets(form):
    a, targets = data(4, 3)
    a[:, 2] = a[:, 1]  # so that some singular values are zero

    def size(targets):
        svd = regress(form, a, targets)
        if isinstance(form, dv.Conserving):
            return (form.solve(svd, np.full(3, 1e-3)) ** 2).sum()
        return (svd.solve(dv.TruncatedSVD().gains(svd.values, 9)) ** 2).sum()

    step = 1e-5 * data(5, 3)[1]
    value, gradient = jax.jit(jax.value_and_grad(size))(targets)
    assert value == pytest.approx(size(targets))
    assert np.vdot(gradient, step) == pytest.approx(
        (size(targets + step) - size(targets - step)) / 2
    )


def test_traced_features_give_the_shortest_solution_and_count_as_constants():
    features, targets = data(6, 4)
    features[:, 3] = 0

    def weights(features):
        svd = factorise(features, targets)
        return svd.solve(1 / svd.values)

    expected = np.linalg.lstsq(features, targets)[0].T
    np.testing.assert_allclose(jax.jit(weights)(features), expected, atol=1e-12)
    assert not jax.grad(lambda x: weights(x).sum())(features).any()
