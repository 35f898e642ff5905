"""Kernel regression on lags, for short records."""

import jax
import numpy as np
import pytest
from helpers import relative

import ddvms_jax as dv
from ddvms_jax.dynamics.memory.kernel import _find_median
from ddvms_jax.recipes.memory import kernels
from ddvms_jax.recipes.memory.records import Records


def iterate(count):
    """A chaotic map that no polynomial of low degree follows."""
    x = [0.3, 0.1]
    while len(x) < count + 20:
        x.append(np.exp(-6.2 * x[-1] ** 2) - 0.5 + 0.05 * x[-2])
    return np.array(x[20:])[:, None]


@pytest.mark.parametrize("seed", range(3))
def test_the_median_is_numpys_even_with_ties(seed):
    values = np.random.default_rng(seed).integers(0, 5, (9, 20)) * 1.0
    np.testing.assert_array_equal(_find_median(values), np.median(values, axis=0))


def test_one_member_is_a_plain_kernel_ridge_regression(monkeypatch):
    for name, value in {
        "_LAGS": (2,),
        "_WIDTHS": (0.6,),
        "_RIDGES": (1e-3,),
        "_MEMBERS": 1,
    }.items():
        monkeypatch.setattr(kernels, name, value)
    u = iterate(60)
    fitted = kernels.Kernels(2).fit(Records((u,), np.empty((1, 0)), np.ones(1), 0))
    x, new = np.hstack([u[:-2], u[1:-1]]), u[10:12].T + 0.02

    def kernel(a, b):
        return np.exp(-np.mean((a[:, None] - b) ** 2, axis=2) / 0.72) + 0.1 * (a @ b.T / 2 + 1)

    expected = kernel(new, x) @ np.linalg.solve(kernel(x, x) + 1e-3 * np.eye(58), u[2:])
    state = fitted.step(fitted.start(dv.History(np.arange(2.0), new.T)), 1.0, None, None)
    np.testing.assert_allclose(fitted.observe(state), expected[0], rtol=1e-8)


@pytest.mark.sweep
def test_a_short_chaotic_record_gets_kernels_and_all_the_tools(tmp_path):
    u, times = iterate(156), np.arange(156.0)
    rom = dv.fit(dv.Snapshots(u[:150], times[:150]))
    assert "kernel regressions" in repr(rom)
    assert relative(rom.forecast(times[150:]), u[150:]) < 0.05
    after = dv.History(times[:150], rom.project(u[:150]))
    traced = jax.jit(lambda a: rom.forecast(times[150:], after=after._replace(coefficients=a)))
    np.testing.assert_allclose(traced(after.coefficients), rom.forecast(times[150:]), atol=1e-4)
    assert relative(rom.assimilate(u[:40], times[:40], noise=1e-3).states[20:], u[20:40]) < 0.05
    with pytest.raises(dv.InputError, match="15 ticks"):
        rom.refit(dv.Snapshots(u[:12], times[:12]))
    dv.export(rom, tmp_path / "model.c")
    rom.report(tmp_path / "fit.html")
    assert "kernel" in (tmp_path / "fit.html").read_text()
