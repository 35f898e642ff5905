"""The library leaves the user's JAX as it was set, and its own work does not depend on that."""

import json
import os

import numpy as np
import pytest
from helpers import ddvms, python

PLAIN = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

FIT = """
import os, jax, numpy as np
jax.config.update("jax_persistent_cache_min_compile_time_secs", 5)
environment, settings = dict(os.environ), dict(jax.config.values)
import ddvms_jax as dv, fom.burgers
t = 0.3 * np.arange(40)
dv.fit(dv.Snapshots(np.c_[np.sin(t), np.cos(t)], t), r=2, closure="2s").forecast([13.0])
print(*(name for name, value in jax.config.values.items() if value != settings.get(name, value)))
print(dict(os.environ) == environment)
"""

EVERY_CALL = """
import json, sys, jax, jax.numpy as jnp, numpy as np, ddvms_jax as dv
sys.path.insert(0, sys.argv[1])
import models
from fom.burgers import Burgers
times, found = 0.05 * np.arange(120), {}
data, ahead = models.swung(times), 6 + times[:10]
family, push = dv.Family(dv.Quadratic(), dv.Ridge([1e-12, 1e-9])), np.cos(ahead)
dv.fit(data, r=2, closure="2s", families=family, bounded=False).save("rom.h5")
rom = dv.load("rom.h5")
found["forecast"] = rom.forecast(ahead, inputs=push)
found["predict"] = rom.predict(data.states[0], ahead, inputs=jnp.cos)
found["band"] = rom.band(ahead, inputs=push)
found["sample"] = rom.sample(ahead, 2, inputs=push)
found["response"] = np.abs(rom.linearise().frequency_response([1.0]))
readings = data.states[:9, :3]
found["estimate"] = rom.assimilate(readings, times[:9], sensors=[0, 1, 2], inputs=push[:9]).states
slope = jax.jit(jax.grad(lambda a: rom.integrate(a, ahead, inputs=push)[-1, 0]))(jnp.ones(2))
solved = Burgers(5e-3, 32, dt=5e-3).solve(times[:3])
traced = {"slope": slope.tolist(), "solved": solved.tolist()}
types = [str(x.dtype) for x in (jnp.ones(1), slope, solved)]
print(json.dumps([{k: np.asarray(v).tolist() for k, v in found.items()}, traced, types]))
"""


def test_a_fit_changes_no_setting_but_float64_and_no_variable_of_the_environment(tmp_path):
    done = python(FIT, env=PLAIN | {"XDG_CACHE_HOME": str(tmp_path)})
    assert done.stdout.split() == ["jax_enable_x64", "True"]
    assert not list(tmp_path.iterdir())


def test_the_command_line_keeps_compiled_programs(tmp_path):
    ddvms("info", env=PLAIN | {"XDG_CACHE_HOME": str(tmp_path)})
    assert (tmp_path / "ddvms-jax").is_dir()


@pytest.mark.sweep
def test_float32_that_was_asked_for_stays_and_costs_our_results_nothing(tmp_path):
    def results(setting):
        environment = os.environ | {"JAX_ENABLE_X64": setting}
        done = python(EVERY_CALL, os.path.dirname(__file__), env=environment, cwd=tmp_path)
        assert done.stderr == ""
        return json.loads(done.stdout)

    (single, single_traced, types), (double, double_traced, _) = results("0"), results("1")
    assert types == ["float32"] * 3
    for name, values in double.items():
        np.testing.assert_allclose(single[name], values, rtol=1e-11, atol=1e-13, err_msg=name)
    for name, values in double_traced.items():
        np.testing.assert_allclose(single_traced[name], values, atol=1e-4, err_msg=name)
