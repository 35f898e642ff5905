"""How the back-tests are pooled, and how a band follows the swing of a forecast."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddvms_jax as dv
from ddvms_jax.recipes.memory import menu
from ddvms_jax.rom.swings import ErrorBySwing, measure_swing_level
from ddvms_jax.trust.pooling import find_trend, join_tests

LEADS = np.arange(1.0, 7)


def curves_of(*errors):
    return [np.tile(np.square(x, dtype=float)[:, None], (4, 1, 1)) for x in errors]


def test_a_test_that_saw_less_and_erred_more_casts_no_doubt():
    assert find_trend(curves_of([1, 1], [1, 1, 1], [90, 90, 90, 90])) == (1, 1)
    learnt, doubt = find_trend(curves_of([1, 1], [4, 4, 4], [9, 9, 9, 9]))
    assert 1 / 4 < learnt < 1 < doubt
    learnt, doubt = find_trend(curves_of([4, 4], [4, 4, 4], [1, 1, 1, 1]))
    assert (learnt, doubt) == (1, pytest.approx(np.sqrt(2)))


def test_a_far_worse_test_does_not_say_how_errors_grow():
    def join(longer):
        return np.sqrt(join_tests(curves_of([1, 1], longer), LEADS)[0, 2:, 0])

    np.testing.assert_allclose(join([1, 1, 9, 27, 81, 243]), [9, 27, 81, 243])
    np.testing.assert_allclose(join([9, 9, 99, 999, 999, 999]), (LEADS[2:] / 2) ** 2)
    np.testing.assert_allclose(join([9] * 6), LEADS[2:] / 2)


@given(st.integers(0, 999))
def test_a_level_is_blind_to_an_offset_and_follows_a_scale(seed):
    path = np.random.default_rng(seed).standard_normal((9, 3))
    assert measure_swing_level(5 * path + 300) == pytest.approx(
        measure_swing_level(path) + np.log(5)
    )


def test_ratios_follow_like_starts_never_fall_and_rise_beyond_the_tests():
    levels = np.linspace(0, 3, 200)
    found = ErrorBySwing(1.0, levels, np.where(levels > 1.5, 1.6, 0.4))
    np.testing.assert_allclose(found.find_ratios(np.array([0.2, 2.8, 0.2])), [0.4, 1.6, 1.6], 0.05)
    assert found.find_ratios(np.array([-1.0])) > 2


@pytest.fixture(scope="module")
def decay():
    """It dies away about an offset, and is kicked in proportion to its swing."""
    random, z = np.random.default_rng(0), [1.0 + 0j]
    for kick in random.standard_normal((799, 2)) @ [1, 1j]:
        z.append(z[-1] * np.exp(0.4j - 0.004) * (1 + 0.004 * kick))
    data = dv.Snapshots(3 + np.real(z)[:, None], np.arange(800.0))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(menu, "PLACES", {0: menu.PLACES[0]})
        return dv.fit(data), data


def test_a_small_swing_gets_a_narrower_band_than_a_large_one_and_both_hold(decay):
    (rom, data), widths = decay, []
    for start in (100, 650):
        rows = slice(start + 1, start + 61)
        low, high = rom.band(data.times[rows], after=data.between(stop=start), with_noise=True)
        assert np.mean((low <= data.states[rows]) & (data.states[rows] <= high)) > 0.75
        widths.append(np.mean(high - low))
    assert widths[1] < widths[0] / 2


def test_a_band_does_not_depend_on_how_far_it_is_asked_for(decay):
    rom, times = decay[0], 800 + np.arange(300.0)
    near, far = (np.subtract(*rom.band(times[:count]))[:40] for count in (100, 300))
    np.testing.assert_allclose(near, far, rtol=0.02)
