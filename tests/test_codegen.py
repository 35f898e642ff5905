"""Models as C and as FMUs, compiled and run."""

import ctypes
import shutil
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path

import fmpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from helpers import ddvms, linear_fit, random_operators, relative, wave
from models import push, rung
from test_terms import every_kind_of_term

import ddvms_jax as dv
from ddvms_jax.closure.memory.curves import Layer
from ddvms_jax.closure.memory.hidden import HiddenStates
from ddvms_jax.closure.memory.modes import HiddenModes
from ddvms_jax.closure.memory.records import Records
from ddvms_jax.codegen.program import Program
from ddvms_jax.codegen.translate import write_function
from ddvms_jax.dynamics.features import Weighted
from ddvms_jax.dynamics.memory.dynamics import Memory
from ddvms_jax.dynamics.memory.prior import WindowPrior
from ddvms_jax.dynamics.model import galerkin_model
from ddvms_jax.dynamics.operators import ParametricOperators
from ddvms_jax.dynamics.steppers import as_stepper

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
needs_a_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
pytestmark = pytest.mark.usefixtures("in_a_folder")

MAIN = """
#include <stdio.h>
#include "plant.c"
int main(void) {
    static plant_t m;
    double y[plant_OUTPUTS], dt;
    plant_init(&m, 0, 0);
    while (scanf("%lf", &dt) == 1 && !plant_step(&m, 0, dt)) {
        plant_outputs(&m, 0, y);
        for (int i = 0; i < plant_OUTPUTS; i++) printf("%.17g ", y[i]);
        printf("\\n");
    }
    return 0;
}
"""


def run_in_c(rom, times, **options):
    dv.export(rom, "plant.c", **options)
    subprocess.run(["cc", *STRICT, "-I.", "-xc", "-", "-lm"], input=MAIN, text=True, check=True)
    steps = " ".join(map(repr, np.diff(times, prepend=times[0]).tolist()))
    done = subprocess.run(["./a.out"], input=steps, text=True, capture_output=True, check=True)
    return np.loadtxt(done.stdout.splitlines(), ndmin=2)


def simulated(path, times, inputs=None, **options):
    """With a step from each time to the next."""
    assert validate_fmu(path) == []
    if inputs is not None:
        variables = fmpy.read_model_description(path).modelVariables
        inputs = np.rec.fromarrays([times, inputs], names=["time", variables[0].name])
    step = times[1] - times[0]
    found = fmpy.simulate_fmu(
        path, stop_time=times[-1], output_interval=step, input=inputs, **options
    )
    np.testing.assert_allclose(found["time"], times, atol=1e-9)
    return np.column_stack([found[name] for name in found.dtype.names[1:]])


def stepped(path, times, inputs, slopes):
    """By a master that knows how the one input changes, and takes each step twice."""
    description, folder = fmpy.read_model_description(path), fmpy.extract(path, "unpacked")
    slave = fmpy.instantiate_fmu(Path(folder).resolve(), description)
    outputs, rows = range(1, len(description.modelVariables)), []
    slave.setupExperiment()
    slave.enterInitializationMode()
    slave.setReal([0], [inputs[0]])
    slave.exitInitializationMode()
    for time, dt, value, slope in zip(times, np.diff(times), inputs, slopes, strict=False):
        slave.setReal([0], [value])
        slave.setRealInputDerivatives([0], [1], [slope])
        rows.append(slave.getReal(outputs))
        before = slave.getFMUstate()
        slave.doStep(time, 3 * dt)
        slave.setFMUstate(before)
        slave.freeFMUstate(before)
        slave.doStep(time, dt)
    slave.freeInstance()
    return np.array(rows)


@needs_a_compiler
def test_an_fmu_of_a_quadratic_model_with_inputs_matches_predict(oscillator):
    times, start = 0.01 * np.arange(500), oscillator.reconstruct([0.3, -0.6])
    dv.export(oscillator, "my model.fmu", initial=start)
    found = stepped("my model.fmu", times, push(times), np.diff(push(times)) / 0.01)
    expected = oscillator.predict(start, times, inputs=push(times))
    assert relative(found[:, :-1], expected[:-1]) < 1e-4
    times, held = 0.37 * np.arange(20), np.full(20, 0.4)
    expected = oscillator.predict(start, times, inputs=held)
    drag = oscillator.outputs(oscillator.project(expected), inputs=held)["drag"]
    assert relative(simulated("my model.fmu", times, held), np.c_[expected, drag]) < 1e-10


@needs_a_compiler
def test_an_fmu_with_memory_matches_predict_at_its_ticks_and_between(resonator):
    dv.export(resonator, "rig.fmu", initial=[0.5])
    times, v = 0.5 * np.arange(60), rung(60, 2).inputs[:, 0]
    found = stepped("rig.fmu", times, v, 0 * v)
    assert relative(found, resonator.predict([0.5], times, inputs=v)[:-1]) < 1e-8
    times, held = 0.13 * np.arange(120), np.full(120, 0.7)
    expected = resonator.predict([0.5], times, inputs=held)
    assert relative(simulated("rig.fmu", times, held)[:100], expected[:100]) < 1e-8


@needs_a_compiler
@pytest.mark.parametrize("method", [HiddenStates(8, 2, Layer(3)), HiddenModes(8, 2)], ids=str)
def test_hidden_states_start_from_a_recent_history(resonator, method):
    data, memory = rung(300, 0), resonator.memory
    rows = memory.sampling.standard(np.c_[resonator.project(data.states), data.inputs])
    own = method.fit(Records((rows,), np.empty((1, 0)), np.ones(1), 1))
    resonator = replace(
        resonator, memory=Memory(own, memory.sampling, WindowPrior(np.zeros((8, 2)), np.eye(16)))
    )
    recent, times = rung(40, 3), 19.5 + 0.5 * np.arange(20)
    expected = resonator.forecast(times, after=recent, inputs=np.zeros(20))
    assert relative(run_in_c(resonator, times, initial=recent), expected) < 1e-10


@needs_a_compiler
@pytest.mark.parametrize("stepper", ["rk4", "backward-euler", "bdf2", "crank-nicolson"])
def test_every_kind_of_term_in_each_of_our_steppers(rom, stepper):
    terms = every_kind_of_term()
    terms["parametric"] = ParametricOperators(
        jax.tree.map(lambda x: x[None], random_operators(1, 4))
    )
    model = galerkin_model(random_operators(0, 4), terms)
    own = replace(rom, model=model, stepper=as_stepper(stepper), max_step=0.02, range=None)
    start, times = rom.reconstruct([0.5, 0.2, 0.3, 0.1]), np.array([0, 0.01, 0.1, 0.25])
    found = run_in_c(own, times, initial=start, sensors=[40, 7], parameters=[0.3])
    assert relative(found, own.predict(start, times, parameters=[0.3])[:, [40, 7]]) < 1e-10


@needs_a_compiler
def test_array_operations_give_in_c_what_they_give_in_jax():
    def function(x):
        table, first = jnp.outer(x, np.arange(3.0)), jnp.argmax(x)
        sums = jax.lax.scan(lambda s, row: (s[::-1] + row, s @ row), x[:3], table, reverse=True)
        doubled = jax.lax.while_loop(lambda y: y.sum() < 40, lambda y: 2 * y, jnp.abs(x))
        either = jax.lax.cond(x[0] > 0, jnp.sin, jnp.exp, x)
        moved = jnp.pad(x[np.array([3, 0, 0, 2])], 1, constant_values=7).at[2].set(x[1] ** -2)
        batched = jnp.einsum("ab,ac->abc", table, table.T[:2].T).max(axis=(0, 2))
        return jnp.concatenate(
            [
                *sums,
                doubled,
                either,
                moved,
                batched,
                table[first],
                table[jnp.stack([first, 4 - first]), 1:].ravel(),
                x.clip(0, 1),
            ]
        )

    program = Program()
    write_function(program, "f", function, x=(5,))
    public = "void g(double *w, double *x, double *y) { f(w, x, y); }"
    text = f"#include <math.h>\n{program.text()}\n{public}\n"
    subprocess.run(
        ["cc", *STRICT, "-shared", "-fPIC", "-xc", "-", "-lm", "-o", "f.so"],
        input=text,
        text=True,
        check=True,
    )
    for x in np.random.default_rng(0).standard_normal((8, 5)):
        expected = np.asarray(jax.jit(function)(x))
        arrays = np.empty(program.size), x, np.empty(len(expected))
        ctypes.CDLL("./f.so").g(*(own.ctypes for own in arrays))
        np.testing.assert_allclose(arrays[2], expected, rtol=1e-12)


@needs_a_compiler
def test_names_stay_text_and_the_command_line_exports():
    names, times = ['a"; */ ??/\\', "<b>&é$name", "time", "two\nlines"], 0.1 * np.arange(50)
    rom = linear_fit(dv.Snapshots(wave(times, points=4), times, variables=dict.fromkeys(names, 1)))
    rom.save("rom.h5")
    done = ddvms("export", "rom.h5", "-o", "7.fmu")
    assert done.returncode == 0, done.stderr
    found = [x.name for x in fmpy.read_model_description("7.fmu").modelVariables]
    assert found == [*names[:2], "time (2)", "two lines"]
    assert relative(simulated("7.fmu", times), wave(times, points=4)) < 1e-3
    dv.export(rom, "plant.c")
    subprocess.run(["cc", *STRICT, "-shared", "-fPIC", "plant.c", "-o", "p.so"], check=True)
    kept = (ctypes.c_char_p * 4).in_dll(ctypes.CDLL("./p.so"), "plant_output_names")
    assert [x.decode() for x in kept] == found


def test_with_no_compiler_an_fmu_holds_its_source(oscillator, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="only its source"):
        dv.export(oscillator, "plant.fmu")
    assert validate_fmu("plant.fmu") == []
    assert not any("binaries" in name for name in zipfile.ZipFile("plant.fmu").namelist())


def test_what_cannot_be_exported_says_why_and_leaves_no_file(rom, tmp_path):
    class Sorted(Weighted):
        def __call__(self, a, drive=None):
            return jnp.sort(a)

    odd = replace(
        rom,
        model=galerkin_model(
            rom.model.galerkin, {"odd": Sorted(*vars(every_kind_of_term()["sines"]).values())}
        ),
    )
    for own, path, options, message in (
        (rom, "plant.c", {}, "sensors="),
        (rom, "plant.h5", {}, "rom.save"),
        (odd, "plant.fmu", {"sensors": 0}, "'sort'"),
        (rom.basis, "modes.npy", {"sensors": 0}, "for a model"),
    ):
        with pytest.raises(dv.InputError, match=message):
            dv.export(own, path, **options)
    assert not list(tmp_path.iterdir())
