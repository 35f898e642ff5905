import numpy as np
import pytest
import scipy.sparse as sp

import ddvms_jax as dv

TIMES = np.linspace(0, 1, 12)
STATES = np.random.default_rng(0).standard_normal((12, 6))
DATA = dv.Snapshots(STATES, TIMES)
# Symmetric with a positive diagonal, yet indefinite.
INDEFINITE = sp.diags_array([0.9, 1.0, 0.9], offsets=[-1, 0, 1], shape=(6, 6))


def spoiled(value):
    states = STATES.copy()
    states[3, 2] = value
    return states


def fit(snapshots=DATA, system=np.negative, r=2, **options):
    return dv.fit(snapshots, system, r, **options)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: dv.Snapshots(np.nan * STATES, TIMES), "Every value.*missing"),
        (lambda: dv.Snapshots(spoiled(np.inf), TIMES), "inf.*snapshot 3 at unknown 2"),
        (lambda: dv.Snapshots(STATES, TIMES[::-1]), "must increase"),
        (lambda: dv.Snapshots(STATES.T, TIMES), "Transpose"),
        (lambda: dv.Snapshots(STATES, TIMES[1:]), "11 times"),
        (lambda: dv.Snapshots(STATES, TIMES, inputs=1j * TIMES), "imaginary"),
        (lambda: dv.Snapshots("run.h5", TIMES), "Expected numbers"),
        (lambda: dv.Snapshots(np.broadcast_to(0.0, (12, 10**10)), TIMES), "above the limit"),
        (lambda: fit(STATES), "Expected snapshots"),
        (lambda: fit(dv.Snapshots(STATES[:1], TIMES[:1])), "Too few snapshots"),
        (lambda: fit(dv.Snapshots(STATES[:3], TIMES[:3]), r=4), "Too few snapshots"),
        (lambda: fit(dv.Snapshots(np.outer(TIMES, STATES[0]), TIMES)), "rank.*1. Use r <= 1"),
        (lambda: fit(dv.Snapshots(0 * STATES + 0.1, TIMES), r=1, center=True), "change in time"),
        (lambda: fit(r=7), "above the rank"),
        (lambda: fit(r=0), "whole number"),
        (lambda: fit(r=2.5), "whole number"),
        (lambda: dv.pod(DATA), "either r"),
        (lambda: fit(energy=0.9), "either r"),
        (lambda: fit(inner_product=np.ones(5)), "6 weights"),
        (lambda: fit(inner_product=-np.ones(6)), "positive definite"),
        (lambda: fit(inner_product=INDEFINITE), "positive definite"),
        (lambda: fit(inner_product=np.ones((6, 6))), "positive definite"),
        (lambda: fit(inner_product=np.tri(6)), "not symmetric"),
        (lambda: fit(system=dv.Assembled(pointwise=np.cumsum)), "each unknown by itself"),
        (lambda: fit(model="cubic"), "quadratic, auto"),
        (lambda: dv.Snapshots(STATES, TIMES, variables={"u": 4}), "add up to 4"),
        (lambda: dv.Family(dv.Cubic(), dv.Ridge(), dv.StableLinear()), "Linear"),
        (lambda: dv.Family(dv.Linear(), dv.TruncatedSVD(), dv.Trajectory()), "Ridge"),
        (lambda: fit(system=lambda u: u[:2]), "returned shape"),
        (lambda: fit(system=lambda t, u: u), "must take one"),
        (lambda: fit(system=lambda u: u * np.nan), "NaN"),
        (lambda: fit(system="burgers"), "Give a function"),
        (lambda: fit(system=dv.Assembled(linear=np.eye(5))), "`linear` has shape"),
        (lambda: fit(system=dv.Parametric(lambda p: np.negative)), "parameters"),
        (lambda: fit(system=None, closure="none"), "no Galerkin"),
        (lambda: fit(closure="4s"), "none, 2s, 3s"),
        (lambda: fit(stepper="rk5"), "not a stepper"),
        (lambda: fit(steper="rk4"), "stepper"),
        (lambda: fit(horizon=-1), "horizon"),
        (lambda: fit(horizon=1e12), "above the limit"),
        (lambda: fit(r1=2), "r1 must be below"),
        (lambda: fit(score="tail"), "Give a score"),
        (lambda: fit(families=dv.Conserving(), small_families=dv.Linear()), "both scales"),
        (lambda: dv.Family(dv.Conserving(), dv.TruncatedSVD()), "Ridge"),
        (lambda: dv.Ridge(-1), "positive"),
        (lambda: dv.ReducedProblem.from_operators(TIMES, STATES, r=6), "r < 6"),
    ],
)
def test_bad_input_names_its_cause(action, message):
    with pytest.raises(dv.InputError, match=message):
        action()


def test_a_model_checks_what_it_is_given(rom, snapshots):
    u0, times = snapshots.states[0], snapshots.times
    for action, message in [
        (lambda: rom.predict(u0[1:], times), "field has shape"),
        (lambda: rom.predict(snapshots.states, times), "one state"),
        (lambda: rom.predict(u0, times[::-1]), "must increase"),
        (lambda: rom.predict(u0 * np.nan, times), "NaN"),
        (lambda: rom.integrate(u0, times), "rom.project"),
        (lambda: rom.predict(u0, times, parameters=[1.0]), "takes 0 parameter"),
        (lambda: rom.predict(u0, times, inputs=np.sin), "no inputs"),
        (lambda: rom.reconstruct(np.ones(9)), "r = 4"),
    ]:
        with pytest.raises(dv.InputError, match=message):
            action()


def test_a_large_indefinite_matrix_is_found_without_a_factorisation_being_assumed():
    size = 60_000
    snapshots = dv.Snapshots(np.random.default_rng(0).random((3, size)), TIMES[:3])
    bands = {"offsets": [-2, -1, 0, 1, 2], "shape": (size, size)}
    assert (
        dv.pod(snapshots, 1, inner_product=sp.diags_array([0.2, 0.4, 1, 0.4, 0.2], **bands)).r == 1
    )
    with pytest.raises(dv.InputError, match="positive definite"):
        dv.pod(snapshots, 1, inner_product=sp.diags_array([0, 0.5001, 1, 0.5001, 0], **bands))
