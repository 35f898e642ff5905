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
from helpers import ddvms, linear_fit, random_operators, relative, wave, with_equation
from models import RESONANCE, SHAPES, push, rung, swung
from scipy.signal import lfilter
from test_terms import every_kind_of_term

import ddvms_jax as dv
from ddvms_jax.codegen.compiler import build_library
from ddvms_jax.codegen.program import Program
from ddvms_jax.codegen.translate import write_function
from ddvms_jax.dynamics.features import Weighted
from ddvms_jax.dynamics.memory.prior import WindowPrior
from ddvms_jax.dynamics.model import galerkin_model
from ddvms_jax.dynamics.operators import ParametricOperators
from ddvms_jax.recipes.memory import menu
from ddvms_jax.recipes.memory.curves import Layer
from ddvms_jax.recipes.memory.hidden import HiddenStates
from ddvms_jax.recipes.memory.modes import HiddenModes
from ddvms_jax.recipes.memory.records import Records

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
BOTH = """
#include <stdio.h>
#include "left.c"
#include "right.c"
static const double start = 1, advance = 0.5;
int main(void) {
    static left_t left;
    static right_t right;
    double y[left_OUTPUTS], z[right_OUTPUTS];
    left_init(&left, 0, &start), right_init(&right, 0, &start);
    for (int n = 0; n < 4; n++)
        if (left_step(&left, &start, advance) || right_step(&right, &start, advance)) return 1;
    left_outputs(&left, &start, y), right_outputs(&right, &start, z);
    printf("%.17g %.17g", y[0], z[0]);
    return 0;
}
"""


def run_in_c(rom, times, **options):
    dv.export(rom, "plant.c", **options)
    subprocess.run(["cc", *STRICT, "-I.", "-xc", "-", "-lm"], input=MAIN, text=True, check=True)
    steps = " ".join(map(repr, np.diff(times, prepend=times[0]).tolist()))
    done = subprocess.run(["./a.out"], input=steps, text=True, capture_output=True, check=True)
    return np.loadtxt(done.stdout.splitlines(), ndmin=2)


def as_table(path, times, inputs):
    names = [x.name for x in fmpy.read_model_description(path).modelVariables]
    columns = np.c_[times, inputs].T
    return np.rec.fromarrays(columns, names=["time", *names][: len(columns)])


def simulated(path, times, inputs=None, **options):
    """With a step from each time to the next."""
    assert validate_fmu(path) == []
    table, step = None if inputs is None else as_table(path, times, inputs), times[1] - times[0]
    found = fmpy.simulate_fmu(
        path, stop_time=times[-1], output_interval=step, input=table, **options
    )
    np.testing.assert_allclose(found["time"], times, atol=1e-9)
    return np.column_stack([found[name] for name in found.dtype.names[1:]])


def started(path, inputs):
    folder = Path(fmpy.extract(path, "unpacked")).resolve()
    slave = fmpy.instantiate_fmu(folder, fmpy.read_model_description(path))
    slave.setupExperiment()
    slave.enterInitializationMode()
    slave.setReal(range(len(inputs)), inputs)
    slave.exitInitializationMode()
    return slave


def ramped(path, times, inputs):
    """By a master that gives the one input's slope, and takes each step twice.

    It keeps to the standard's order: set, step, and only then read.
    """
    slave = started(path, inputs[:1])
    outputs = range(1, len(fmpy.read_model_description(path).modelVariables))
    rows = [slave.getReal(outputs)]
    for time, dt, value, rise in zip(times, np.diff(times), inputs, np.diff(inputs), strict=False):
        slave.setReal([0], [value])
        slave.setRealInputDerivatives([0], [1], [rise / dt])
        before = slave.getFMUstate()
        slave.doStep(time, 3 * dt)
        slave.setFMUstate(before)
        slave.freeFMUstate(before)
        slave.doStep(time, dt)
        rows.append(slave.getReal(outputs))
    slave.freeInstance()
    return np.array(rows)


def dependencies(unknowns):
    return {x.variable.name: [known.name for known in x.dependencies] for x in unknowns}


@needs_a_compiler
def test_an_fmu_of_a_quadratic_model_with_inputs_matches_predict(oscillator):
    times, start = 0.01 * np.arange(500), oscillator.reconstruct([0.3, -0.6])
    dv.export(oscillator, "my model.fmu", initial=start)
    expected = oscillator.predict(start, times, inputs=push(times))
    assert relative(ramped("my model.fmu", times, push(times))[:, :-1], expected) < 1e-4
    times, held = 0.37 * np.arange(20), np.full(20, 0.4)
    expected = oscillator.predict(start, times, inputs=held)
    drag = oscillator.outputs(oscillator.project(expected), inputs=held)["drag"]
    assert relative(simulated("my model.fmu", times, held), np.c_[expected, drag]) < 1e-10


@needs_a_compiler
def test_an_fmu_with_memory_matches_predict_at_its_ticks_and_between(resonator):
    dv.export(resonator, "rig.fmu", initial=[0.5])
    times, v = 0.5 * np.arange(60), rung(60, 2).inputs[:, 0]
    assert relative(ramped("rig.fmu", times, v), resonator.predict([0.5], times, inputs=v)) < 1e-8
    times, held = 0.13 * np.arange(120), np.full(120, 0.7)
    expected = resonator.predict([0.5], times, inputs=held)
    assert relative(simulated("rig.fmu", times, held)[:100], expected[:100]) < 1e-8


@needs_a_compiler
def test_on_a_rough_input_an_fmu_lacks_only_what_it_has_not_been_told(resonator):
    dv.export(resonator, "rig.fmu", initial=[0.5])
    times, v = 0.5 * np.arange(60), rung(60, 2).inputs[:, 0]
    expected = resonator.predict([0.5], times, inputs=v)[:, 0]
    unforeseen = RESONANCE[0][0] * np.diff(v, prepend=v[0])
    assert relative(simulated("rig.fmu", times, v)[:, 0], expected - unforeseen) < 1e-4
    table = as_table("rig.fmu", times, v)
    by_default = fmpy.simulate_fmu("rig.fmu", stop_time=times[-1], input=table)
    assert relative(by_default["u 0"][::10], expected - unforeseen / 10) < 1e-4


@needs_a_compiler
def test_each_output_declares_the_inputs_that_it_reads():
    times = 0.05 * np.arange(300)
    run, fan = swung(times), np.sin(1.7 * times)
    a = run.states[:] @ SHAPES.T
    outputs = {"drag": run.outputs["drag"], "hum": a[:, 1] + 3 * fan, "height": a[:, 0]}
    data = dv.Snapshots(a, times, inputs={"push": push(times), "fan": fan}, outputs=outputs)
    dv.export(dv.fit(data, r=2, closure="2s", trust=False), "plant.fmu")
    assert validate_fmu("plant.fmu") == []
    description = fmpy.read_model_description("plant.fmu")
    expected = {"u 0": [], "u 1": [], "drag": ["push"], "hum": ["fan"], "height": []}
    assert dependencies(description.outputs) == expected
    assert dependencies(description.initialUnknowns) == expected


@needs_a_compiler
@pytest.mark.sweep
def test_with_memory_an_input_that_acts_a_tick_later_makes_no_loop(monkeypatch):
    monkeypatch.setattr(menu, "PLACES", {0: menu.PLACES[0]})
    run, late = rung(300, 0), np.random.default_rng(1).standard_normal(300)
    states = run.states[:] + lfilter([0, 0.2], RESONANCE[1], late)[:, None]
    data = dv.Snapshots(states, run.times, inputs={"late": late, "prompt": run.inputs[:, 0]})
    dv.export(dv.fit(data, trust=False), "rig.fmu")
    description = fmpy.read_model_description("rig.fmu")
    assert dependencies(description.outputs) == {"u 0": ["prompt"]}
    assert dependencies(description.initialUnknowns) == {"u 0": []}
    # Some masters read at once, and rely on what is declared. Between ticks it holds too.
    slave = started("rig.fmu", [0.0, 0.0])
    slave.doStep(0, 1.2)
    before = slave.getReal([2])
    slave.setReal([0], [1.0])
    assert slave.getReal([2]) == before
    slave.setReal([1], [1.0])
    assert slave.getReal([2]) != before
    slave.freeInstance()


@needs_a_compiler
def test_parameters_keep_their_names_as_text():
    times, name = 0.1 * np.arange(40), 'Re "<&*/'
    runs = [
        dv.Snapshots(np.c_[np.cos(w * times), np.sin(w * times)], times, parameters=w)
        for w in (1, 2, 3)
    ]
    rom = dv.fit(runs, r=2, closure="2s", trust=False)
    rom = replace(rom, training=replace(rom.training, parameter_names=(name,)))
    dv.export(rom, "plant.fmu")
    found = simulated("plant.fmu", times, start_values={name: 1.5})
    assert relative(found, np.c_[np.cos(1.5 * times), np.sin(1.5 * times)]) < 1e-2
    assert dependencies(fmpy.read_model_description("plant.fmu").initialUnknowns)["u 0"] == [name]
    dv.export(rom, "plant.c")
    subprocess.run(["cc", *STRICT, "-shared", "-fPIC", "plant.c", "-o", "named.so"], check=True)
    assert (
        ctypes.c_char_p.in_dll(ctypes.CDLL("./named.so"), "plant_parameter_names").value
        == name.encode()
    )


@needs_a_compiler
def test_a_program_includes_two_models(oscillator, resonator):
    dv.export(oscillator, "left.c", sensors=[3])
    dv.export(resonator, "right.c", initial=[0.5])
    subprocess.run(["cc", *STRICT, "-I.", "-xc", "-", "-lm"], input=BOTH, text=True, check=True)
    times, start = (
        0.5 * np.arange(5),
        oscillator.reconstruct(oscillator.training.first_coefficients),
    )
    expected = [
        oscillator.predict(start, times, inputs=np.ones(5))[-1, 3],
        resonator.predict([0.5], times, inputs=np.ones(5))[-1, 0],
    ]
    np.testing.assert_allclose(
        np.array(subprocess.check_output("./a.out").split(), float), expected
    )


@needs_a_compiler
@pytest.mark.parametrize("same_name", [False, True])
def test_two_fmus_link_together_from_source(oscillator, resonator, same_name):
    for side, rom in (("left", oscillator), ("right", resonator)):
        dv.export(rom, f"{side}.fmu", name="plant" if same_name else None)
        fmpy.extract(f"{side}.fmu", side)
        prefix = [f"-DFMI2_FUNCTION_PREFIX={side}_"] * same_name
        source = [f"{side}/sources/fmi2.c", "-Wno-unused-parameter", *prefix]
        subprocess.run(["cc", *STRICT, "-fPIC", "-c", *source, "-o", f"{side}.o"], check=True)
    subprocess.run(["cc", "-shared", "left.o", "right.o", "-lm", "-o", "both.so"], check=True)
    both = ctypes.CDLL(Path("both.so").resolve())
    for version in (both.left_fmi2GetVersion, both.right_fmi2GetVersion):
        version.restype = ctypes.c_char_p
        assert version() == b"2.0"


@needs_a_compiler
def test_a_simulator_builds_the_source_with_its_own_header(resonator):
    dv.export(resonator, "rig.fmu")
    folder, times = Path(fmpy.extract("rig.fmu", "unpacked")).resolve(), 0.5 * np.arange(9)
    [binary], headers = folder.glob("binaries/*/*"), Path(fmpy.__file__).with_name("c-code")
    options = [*STRICT, "-Wno-unused-parameter", "-shared", "-fPIC", "-I", headers]
    subprocess.run(["cc", *options, folder / "sources/fmi2.c", "-lm", "-o", binary], check=True)
    np.testing.assert_allclose(simulated(folder, times, times), simulated("rig.fmu", times, times))


@needs_a_compiler
@pytest.mark.parametrize(
    ("program", "given"),
    [
        (r"C:\msys64\bin\gcc.exe", "{}"),
        (r"C:\Program Files\LLVM\clang.exe", "{} -O1"),
        (r"C:\Program Files\LLVM\clang.exe", '"{}" -O1'),
        (r"C:\Users\O'Neil\gcc.exe", "{}"),
        ("my cc", r"./my\ cc -O1"),
    ],
)
def test_cc_may_be_a_windows_path(program, given, monkeypatch, tmp_path):
    Path(program).write_text('#!/bin/sh\nexec cc "$@"\n')
    Path(program).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setenv("CC", given.format(program))
    assert b"compiled" in build_library({"f.c": 'char text[] = "compiled";'}, ["f.c"], ".so")


@needs_a_compiler
@pytest.mark.parametrize("method", [HiddenStates(8, 2, Layer(3)), HiddenModes(8, 2)], ids=str)
def test_hidden_states_start_from_a_recent_history(resonator, method):
    data, memory = rung(300, 0), resonator.memory
    rows = memory.sampling.standard(np.c_[resonator.project(data.states), data.inputs])
    fitted = method.fit(Records((rows,), np.empty((1, 0)), np.ones(1), 1))
    resonator = replace(
        resonator,
        dynamics=replace(memory, map=fitted, prior=WindowPrior(np.zeros((8, 2)), np.eye(16))),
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
    stepped = replace(with_equation(rom, model, stepper, 0.02), range=None)
    start, times = rom.reconstruct([0.5, 0.2, 0.3, 0.1]), np.array([0, 0.01, 0.1, 0.25])
    found = run_in_c(stepped, times, initial=start, sensors=[40, 7], parameters=[0.3])
    assert relative(found, stepped.predict(start, times, parameters=[0.3])[:, [40, 7]]) < 1e-10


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
                jnp.arcsinh(x) + jnp.arctan2(x, x[::-1]) + x % 0.3,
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
        ctypes.CDLL("./f.so").g(*(array.ctypes for array in arrays))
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

    odd = with_equation(
        rom,
        model=galerkin_model(
            rom.model.galerkin, {"odd": Sorted(*vars(every_kind_of_term()["sines"]).values())}
        ),
    )
    for model, path, options, message in (
        (rom, "plant.c", {}, "sensors="),
        (rom, "plant.h5", {}, "rom.save"),
        (odd, "plant.fmu", {"sensors": 0}, "'sort'"),
        (rom.basis, "modes.npy", {"sensors": 0}, "for a model"),
    ):
        with pytest.raises(dv.InputError, match=message):
            dv.export(model, path, **options)
    assert not list(tmp_path.iterdir())
