import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ddvms_jax.distributions import chi_square_quantile, normal_within, student_quantiles

SHARES = (np.arange(200) + 0.5) / 200


@given(st.floats(2, 1e6))
def test_students_quantiles_are_scipys(freedom):
    np.testing.assert_allclose(
        student_quantiles(freedom, SHARES), stats.t.ppf(SHARES, freedom), 1e-4
    )


@given(st.integers(4, 10_000))
def test_the_upper_tail_of_chi_square_is_near_scipys(freedom):
    assert chi_square_quantile(freedom, 0.999) == pytest.approx(
        stats.chi2.ppf(0.999, freedom), 0.02
    )


def test_the_normal_share_is_scipys():
    widths = np.array([0, 0.1, 1.645, 5, np.inf])
    np.testing.assert_allclose(normal_within(widths), 2 * stats.norm.cdf(widths) - 1)
