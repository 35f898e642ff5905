"""The race's bookkeeping, on made-up costs and verdicts."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ddvms_jax.recipes.closures.explore import ScaleGrid
from ddvms_jax.rom.record import Status
from ddvms_jax.search.race import Criteria, Keep, Race

COUNT = 144


def race_on(parts, fails, keep, leading=np.inf, checked=None):
    """Each part of the cost stops once it has passed its allowance, as the kernel does."""

    def cost(part):
        return lambda numbers, allowances: np.minimum(part[numbers], 1.01 * allowances + 1e-9)

    def leader_check(numbers):
        if checked is not None:
            checked.extend(numbers.tolist())
        return ~fails[1][numbers]

    trials = Criteria(list(map(cost, parts)), lambda x: ~fails[0][x], leader_check, 1, 32)
    return Race(trials, keep, leading)


@given(
    st.integers(0, 9999), st.sampled_from([0.0, 0.3, 0.9]), st.sampled_from([Keep(), Keep(4, 9)])
)
def test_the_leader_is_the_best_that_passes_every_check(seed, share, keep):
    random = np.random.default_rng(seed)
    parts, fails = random.random((3, COUNT)), random.random((2, COUNT)) < np.c_[[0.2, share]]
    race, counted = race_on(parts, fails, keep), []
    race.advance = counted.append
    for group in np.array_split(random.permutation(COUNT), 5):
        race.enter(np.append(group, group[:3]))
    costs = np.where(fails.any(axis=0), np.inf, parts.sum(axis=0))
    assert race.leader == costs.argmin()
    assert race.list_best(keep)[0] == (costs.min(), race.leader)
    assert sorted(race.log.numbers) == list(range(COUNT))
    assert sum(counted) == COUNT


@given(st.integers(0, 9999))
def test_those_behind_the_leader_are_those_of_an_exhaustive_search(seed):
    random, keep = np.random.default_rng(seed), Keep(4, 3.0)
    parts, fails = random.random((2, COUNT)), random.random((2, COUNT)) < np.c_[[0.3, 0]]
    race = race_on(parts, fails, keep)
    race.enter(np.arange(COUNT))
    costs = np.where(fails[0], np.inf, parts.sum(axis=0))
    best = [number for number in np.argsort(costs)[:4] if costs[number] <= 3 * costs.min()]
    assert [number for _, number in race.list_best(keep)] == best
    assert np.sum(race.log.statuses == Status.PRUNED) > COUNT / 2


def test_only_one_that_would_lead_gets_the_dear_check():
    parts, checked = 1 + np.arange(COUNT)[None] / COUNT, []
    race = race_on(parts, np.zeros((2, COUNT), bool), Keep(4, 9), checked=checked)
    race.enter(np.arange(COUNT))
    assert checked == [0]
    behind = race_on(parts, np.zeros((2, COUNT), bool), Keep(4, 9), 0.5, checked)
    behind.enter(np.arange(COUNT))
    assert (behind.leader, checked, len(behind.list_best(Keep(4, 9)))) == (None, [0], 4)


def test_a_descent_finds_the_best_bounded_point_within_its_budget():
    grid = ScaleGrid(np.array([1]), np.arange(12), np.arange(12))
    _, large, small = grid.find_triples(np.arange(len(grid))).T
    parts, fails = 1 + np.hypot(large - 10.3, small - 1.1)[None], np.array([large < 0, large > 7])
    race = race_on(parts, fails, Keep())
    grid.explore(race, budget=60, near=None)
    assert grid.find_triples(np.array([race.leader])).tolist() == [[1, 7, 1]]
    assert len(race.log.numbers) <= 60 < grid.count == 132
