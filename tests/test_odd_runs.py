"""Runs that blow up, that truly grow, that are very short, or that stand still."""

import numpy as np
import pytest
from helpers import with_noise

import ddvms_jax as dv
from ddvms_jax.reduction.diverged import describe_diverged

X, TIMES = np.linspace(0, 2 * np.pi, 12, endpoint=False), 0.15 * np.arange(70)
SPEEDS, ZIGZAG = (1.0, 1.3, 1.6, 1.9, 2.2), (-1.0) ** np.arange(12)


def wave(speed, growth=-0.08):
    return np.exp(growth * TIMES[:, None]) * np.cos(X - speed * TIMES[:, None])


def study(states, **options):
    each = zip(states, SPEEDS, strict=True)
    return [dv.Snapshots(u, TIMES[: len(u)], parameters={"w": x}, **options) for u, x in each]


@pytest.mark.parametrize(
    ("first", "sizes"),
    [
        (2, np.minimum(np.geomspace(0.01, 1e120, 68), 1e6)),
        (55, np.geomspace(0.01, 40, 15)),
        (20, np.geomspace(1e-3, 1e4, 50)),
        (69, np.array([1e3])),
    ],
    ids=["early", "still soaring", "slow", "last snapshot"],
)
def test_a_blow_up_is_named_whenever_it_comes(first, sizes):
    states = [with_noise(wave(x), 0.003) for x in SPEEDS]
    states[1][first:] += sizes[:, None] * ZIGZAG
    (fault,) = describe_diverged(study(states))
    assert fault.startswith("Run 1 (counting from 0, w = 1.3) seems to have diverged")


@pytest.mark.parametrize(("name", "columns"), [("v", slice(12)), ("p", slice(12, None))])
def test_no_large_variable_or_offset_hides_a_blow_up(name, columns):
    states = [np.hstack([wave(x), 1e5 + 50 * wave(x)]) for x in SPEEDS]
    states[1][55:, columns] += np.geomspace(0.01, 5e4, 15)[:, None] * ZIGZAG
    (fault,) = describe_diverged(study(states, variables={"v": 12, "p": 12}))
    assert f"diverged: '{name}' ends" in fault


@pytest.mark.parametrize("growth", [0.5, 1.7, 2, 6])
@pytest.mark.parametrize("points", [12, 1])
def test_a_sweep_of_growth_rates_has_not_diverged(growth, points):
    states = [1e-8 * wave(2, x)[:, :points] for x in (-2, -1, 0, 0.2, growth)]
    assert describe_diverged(study(states)) == ()


def test_an_instability_that_saturates_has_not_diverged():
    states = [1e-9 * wave(2, x) for x in (-2, -1, -0.5, -0.1, 4)]
    states[4] /= np.hypot(1, 1e-9 * np.exp(4 * TIMES[:, None]))
    assert describe_diverged(study(states)) == ()


def test_an_instability_that_shows_late_is_not_refused():
    states = [wave(1) + 1e-3 * wave(2, x) for x in (-2, -1, -0.5, -0.1, 2.4)]
    assert len(describe_diverged(study(states))) <= 1


@pytest.mark.sweep
def test_refine_names_and_leaves_out_a_run_that_is_too_short_to_split():
    runs = study([with_noise(wave(x), 0.003)[: 2 if x == 1.6 else 30] for x in SPEEDS])
    refined = dv.refine(dv.fit(runs, r=2, closure="2s", trust=False), runs, steps=2)
    assert any("in run(s) 2 (counting from 0)" in note for note in refined.selection.notes)


def test_a_run_of_one_snapshot_is_named():
    with pytest.raises(dv.InputError, match=r"Run 2 \(counting from 0, w = 1.6\) has only 1"):
        dv.fit(study([wave(x)[: 1 if x == 1.6 else None] for x in SPEEDS]), r=2)


def test_data_that_never_changes_is_refused():
    with pytest.raises(dv.InputError, match="Every snapshot is the same"):
        dv.fit(dv.Snapshots(np.ones((70, 5)), TIMES), r=1)
