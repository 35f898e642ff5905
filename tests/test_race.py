"""The race's bookkeeping, on made-up costs and verdicts."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ddvms_jax.recipes.closures.explore import explore
from ddvms_jax.search.race import Course, Keep, Race

SIDE = 12
ENTRIES = np.arange(SIDE)
SPACE = SimpleNamespace(large=ENTRIES, small=ENTRIES, two_scale=lambda: ENTRIES)
#: From unmoved starts, from one moved start, and from many.
CHECKS = [
    SimpleNamespace(index=i, nudges=x) for i, x in enumerate([None, np.ones(1), np.ones((9, 1))])
]
EVERY = np.array([(1, i, j) for i in ENTRIES for j in ENTRIES if i != j])


class TableRace(Race):
    """`fails[i][large, small]` says whether a candidate fails check i."""

    def __init__(self, table, fails):
        runner = SimpleNamespace(width=1)
        super().__init__([SPACE], Course(["score"], CHECKS, 1.0), [runner])
        self.table, self.fails, self.dear_checks = table, fails, Counter()

    def costs(self, space, triples, stage, limit, allowances):
        _, large, small = triples.T
        if stage == "score":
            return self.table[large, small]
        if stage is CHECKS[-1]:
            self.dear_checks.update(zip(large, small, strict=True))
        return np.where(self.fails[stage.index][large, small], np.inf, 0.0)


def enter_on_trust(race, groups):
    for group in groups:
        race.on_trust(lambda group=group: race.enter(0, group))


@given(
    st.integers(0, 9999), st.sampled_from([0.0, 0.3, 0.9]), st.sampled_from([Keep(), Keep(4, 9)])
)
def test_the_leader_on_trust_is_the_best_that_passes_every_check(seed, share, keep):
    random = np.random.default_rng(seed)
    table = random.random((SIDE, SIDE))
    fails = random.random((3, SIDE, SIDE)) < np.array([0.2, 0.2, share])[:, None, None]
    race, counted = TableRace(table, fails), []
    race.keep, race.advance = keep, counted.append
    enter_on_trust(race, np.array_split(random.permutation(EVERY), 5))
    best = min((table[i, j] for _, i, j in EVERY if not fails[:, i, j].any()), default=None)
    assert (race.leader and race.leader.cost) == best
    assert sum(len(triples) for _, triples, _, _ in race.log) == sum(counted) == len(EVERY)
    assert len(set(race.finishers)) == len(race.finishers)


def test_leaders_that_are_passed_never_get_the_dear_check():
    table = 1 / np.arange(1, SIDE**2 + 1).reshape(SIDE, SIDE)
    race = TableRace(table, np.zeros((3, SIDE, SIDE), bool))
    enter_on_trust(race, np.array_split(EVERY, 5))
    assert race.is_bounded(race.leader)
    assert race.dear_checks == {race.leader.triple[1:]: 1}


def test_only_a_model_that_stands_still_is_spared_the_checks():
    race = TableRace(np.eye(SIDE), np.ones((3, SIDE, SIDE), bool))
    race.course = race.course._replace(stands_still=True)
    race.enter(0, np.array([(1, 0, 1), (0, 1, 1)]))
    assert race.leader is None
    race.enter(0, np.zeros((1, 3), int))
    assert race.leader.triple == (0, 0, 0)


def test_a_descent_that_ends_at_an_unbounded_leader_is_made_again_with_every_check():
    large, small = np.meshgrid(ENTRIES, ENTRIES, indexing="ij")
    table, fails = 1 + np.hypot(large - 10.3, small - 1.1), np.zeros((3, SIDE, SIDE), bool)
    fails[-1] = large > 7
    trusting, careful = TableRace(table, fails), TableRace(table, fails)
    careful.on_trust = lambda entries: entries()
    for race in (trusting, careful):
        assert not explore(race, 0, [1], budget=60)
    assert trusting.leader == careful.leader
    assert trusting.leader.triple == (1, 7, 1)
    raced = [np.vstack([triples for _, triples, _, _ in x.log]) for x in (trusting, careful)]
    np.testing.assert_array_equal(*raced)
    assert trusting.dear_checks[10, 1] == 1
