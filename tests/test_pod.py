import importlib

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.data import rows
from ddvms_jax.formats import load

pod_module = importlib.import_module("ddvms_jax.reduction.pod")


def decaying(seed, count, unknowns, rate=0.6):
    random, rank = np.random.default_rng(seed), min(count, unknowns)
    left = random.standard_normal((count, rank)) * rate ** np.arange(rank)
    return left @ random.standard_normal((rank, unknowns)) + 1


def product(kind, unknowns):
    weights = np.linspace(1, 3, unknowns)
    ring = sp.eye_array(unknowns, k=1) + sp.eye_array(unknowns, k=unknowns - 1)
    matrix = sp.diags_array(weights) + 0.4 * (ring + ring.T)
    options = {"none": None, "weights": weights, "sparse": matrix, "dense": matrix.toarray()}
    dense = {"none": np.eye(unknowns), "weights": np.diag(weights)}.get(kind, matrix.toarray())
    return options[kind], dense


def assert_matches_svd(basis, states, dense, center):
    centred = states - center * states.mean(axis=0)
    factor = np.linalg.cholesky(dense)
    _, values, right = np.linalg.svd(centred @ factor, full_matrices=False)
    np.testing.assert_allclose(basis.singular_values[: basis.r], values[: basis.r], rtol=1e-8)
    overlap = right[: basis.r] @ factor.T @ basis.modes
    np.testing.assert_allclose(np.abs(overlap), np.eye(basis.r), atol=1e-6)
    np.testing.assert_allclose(basis.project(states), centred @ dense @ basis.modes, atol=1e-9)


@given(
    st.integers(0, 999),
    st.sampled_from([(12, 40), (300, 350), (90, 10)]),
    st.sampled_from(["none", "weights", "sparse", "dense"]),
    st.booleans(),
)
def test_pod_equals_a_weighted_svd(seed, shape, kind, center):
    states, (inner, dense) = decaying(seed, *shape), product(kind, shape[1])
    snapshots = dv.Snapshots(states, np.arange(shape[0]))
    assert_matches_svd(
        dv.pod(snapshots, 5, inner_product=inner, center=center), states, dense, center
    )


@pytest.mark.parametrize("size", [{"r": 5}, {"energy": 0.999}])
def test_data_large_both_ways_takes_the_krylov_route(monkeypatch, size):
    states, (inner, dense) = decaying(0, 200, 150, 0.9), product("sparse", 150)
    snapshots = dv.Snapshots(states, np.arange(200))
    expected = dv.pod(snapshots, inner_product=inner, **size).r
    monkeypatch.setattr(pod_module, "DENSE_LIMIT", 20)
    basis = dv.pod(snapshots, inner_product=inner, **size)
    assert basis.r == expected
    assert_matches_svd(basis, states, dense, False)


@pytest.mark.parametrize("kind", ["weights", "sparse"])
def test_blocks_from_disk_give_the_same_basis(tmp_path, monkeypatch, kind):
    states, (inner, dense) = decaying(1, 20, 105), product(kind, 105)
    np.save(tmp_path / "u.npy", np.moveaxis(states.reshape(20, 3, 7, 5), 0, -1))
    monkeypatch.setattr(load, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(rows, "BLOCK_BYTES", 8 * 20 * 11)
    stored = dv.load_snapshots(tmp_path / "u.npy", times=np.arange(20))
    assert not isinstance(stored.states, np.ndarray)
    assert_matches_svd(dv.pod(stored, 5, inner_product=inner, center=True), states, dense, True)
    np.testing.assert_array_equal(stored.between(3, 11, every=2).states, states[3:12:2])


def test_small_modes_stay_orthonormal():
    basis = dv.pod(dv.Snapshots(decaying(0, 30, 80, 0.2), np.arange(30)), 9)
    assert basis.singular_values[8] < 1e-4 * basis.singular_values[0]
    np.testing.assert_allclose(basis.modes.T @ basis.modes, np.eye(9), atol=1e-13)


def test_energy_picks_the_fewest_modes_that_reach_it(snapshots):
    captured = np.cumsum(np.linalg.svd(snapshots.states, compute_uv=False) ** 2)
    r = dv.pod(snapshots, energy=0.999).r
    assert captured[r - 2] < 0.999 * captured[-1] <= captured[r - 1]


def test_the_krylov_route_says_when_it_stops_unconverged(monkeypatch):
    snapshots = dv.Snapshots(np.random.default_rng(0).standard_normal((200, 150)), np.arange(200))
    monkeypatch.setattr(pod_module, "DENSE_LIMIT", 20)
    monkeypatch.setattr(pod_module, "_KRYLOV_PASSES", 2)
    with pytest.warns(RuntimeWarning, match="residual"):
        dv.pod(snapshots, 3)
