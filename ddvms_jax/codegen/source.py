"""One file of C99 that is its own header."""

import re
from collections.abc import Iterable
from importlib.resources import files
from string import Template

from ddvms_jax import __version__
from ddvms_jax.codegen.operations import UntranslatableError
from ddvms_jax.codegen.plant import Plant
from ddvms_jax.codegen.program import Program, literal
from ddvms_jax.codegen.translate import write_function
from ddvms_jax.dynamics.steppers import SOLVERS, is_plain
from ddvms_jax.dynamics.stepping import ROUNDING
from ddvms_jax.errors import InputError
from ddvms_jax.rom.paths import DIVERGED


def identifier(stem: str) -> str:
    """Every name in the C starts with this, so that a program can hold several models."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def fill_template(template: str, **values: object) -> str:
    text = files("ddvms_jax.codegen").joinpath("templates", template).read_text("ascii")
    return Template(text).substitute(values)


def c_source(plant: Plant, name: str) -> str:
    rom, period = plant.rom, plant.period
    try:
        program = _write_functions(plant, name)
    except UntranslatableError as error:
        advice = "Write its dynamics without that, or fit it without its equation"
        if not is_plain(rom.stepper):
            advice = f"Its stepper is {rom.scheme.name}. Fit it with one of {', '.join(SOLVERS)}"
        raise InputError(
            f"The model cannot be written in C, since it uses {error}. {advice}."
        ) from None
    values = {
        "name": name,
        "version": __version__,
        "inputs": len(plant.inputs),
        "parameters": len(plant.parameters),
        "outputs": len(plant.outputs),
        "modes": rom.r,
        "states": plant.size,
        "work": program.size,
        "step": literal(period or rom.max_step),
        "rounding": literal(ROUNDING),
        "limit": literal(DIVERGED * rom.training.largest_norm),
        "input_names": _strings(plant.inputs),
        "parameter_names": _strings(plant.parameters),
        "output_names": _strings(plant.outputs),
        "input_defaults": _numbers(plant.inputs.values()),
        "parameter_defaults": _numbers(plant.parameters.values()),
    }
    stepping = fill_template("ticks.c" if period else "steps.c", **values)
    return fill_template("model.c", functions=program.text(), stepping=stepping, **values)


def _write_functions(plant: Plant, name: str) -> Program:
    program, state, a = Program(f"{name}_"), (plant.size,), (plant.rom.r,)
    p, v = (len(plant.parameters),), (len(plant.inputs),)
    write_function(program, "start", plant.start, parameters=p, inputs=v)
    write_function(
        program, "advance", plant.advance, state=state, parameters=p, samples=(3, *v), dt=()
    )
    write_function(program, "observe", plant.observe, state=state)
    write_function(program, "measure", plant.read, a=a, parameters=p, inputs=v)
    return program


def _strings(names: Iterable[str]) -> str:
    """Whatever could end a string, or start an escape or a trigraph, is written as its code."""

    def quote(name: str) -> str:
        plain = re.sub(rb"[^\w .,()\[\]-]", lambda x: b"\\%03o" % x[0][0], name.encode())
        return f'"{plain.decode()}"'

    return ", ".join([*map(quote, names), "0"])


def _numbers(values: Iterable[float]) -> str:
    return ", ".join([*map(literal, values), "0"])
