"""A study's answer to a query, with the query checked."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ddvms_jax.arrays import AnyArray, cast, is_traced, on_host
from ddvms_jax.data import checks
from ddvms_jax.data.limits import check_size
from ddvms_jax.errors import InputError
from ddvms_jax.precision import detach
from ddvms_jax.responses.doubt import PARTS
from ddvms_jax.responses.interface import Query, Solution
from ddvms_jax.responses.study import Answer, Study
from ddvms_jax.rom.driving import as_drive, as_inputs, as_signal, check_drive_along, check_presence
from ddvms_jax.rom.parameters import as_parameters
from ddvms_jax.rom.paths import as_grid, integrate_checked
from ddvms_jax.rom.seal import EDITED


def get_study(rom: Any) -> Study:
    if rom.study is None:
        raise InputError(
            "This model holds no study. That needs a fit, with trust=True, to runs at three values "
            "of the parameters or more. From a state of your own, use predict."
        )
    return rom.study


def get_answers(rom: Any, output: str | None) -> tuple[Answer, ...]:
    study = get_study(rom)
    if output is not None and output not in study.output_names:
        known = ", ".join(map(repr, study.output_names)) or "none"
        raise InputError(f"The model has no output {output!r}. It has {known}.")
    return study.answers[output or ""]


def solve(rom: Any, parameters: Any, times: Any, inputs: Any, output: str | None) -> AnyArray:
    """See `Answers.solve`."""
    answer, query = pose(rom, parameters, times, inputs, output)
    flat = on_host(answer.response(query))
    if not is_traced(flat) and not np.isfinite(flat).all():
        raise FloatingPointError(
            "The model has no solution at these parameters. Add a run near them."
        )
    return _shape(rom, answer, flat)


def spread(
    rom: Any, parameters: Any, times: Any, inputs: Any, output: str | None, part: str | None
) -> AnyArray:
    """See `Answers.spread`."""
    if part is not None:
        checks.one_of(part, "part", PARTS)
    if rom.is_edited:
        raise InputError(f"{EDITED.reason} So its spread is unknown. Fit it again.")
    answer, query = pose(rom, parameters, times, inputs, output)
    flat = answer.doubt.spread(answer.response, query, part)
    return _shape(rom, answer, on_host(cast(flat, rom.dtype)))


def pose(
    rom: Any, parameters: Any, times: Any, inputs: Any, output: str | None
) -> tuple[Answer, Query]:
    study = get_study(rom)
    values, answers = as_parameters(rom, parameters), detach(get_answers(rom, output))
    assert values is not None
    if is_traced(values, rom):
        values = jnp.asarray(values)
    if not is_traced(values):
        checks.finite_array(values, "the parameters")
        study.design.check(np.asarray(values))
    if rom.is_steady:
        if times is not None or inputs is not None:
            raise InputError("A steady model takes no times and no inputs. Leave them out.")
        return answers[0], Query(values)
    window = study.times
    grid = window if times is None else as_grid(rom, times)
    check_size((len(grid), len(answers[0].form.mean)), "The solution", "Ask for fewer times")
    # Half a step outside still counts as within.
    first, last = window[0] - np.diff(window)[0] / 2, window[-1] + np.diff(window)[-1] / 2
    if grid[0] < first:
        raise InputError(
            f"The runs start at t = {window[0]:g}, so there is no answer at {grid[0]:g}."
        )
    check_presence(inputs, rom.needs.inputs)
    if rom.needs.inputs:
        if not callable(inputs) and not hasattr(inputs, "iloc") and grid[0] > 2 * window[0] - first:
            raise InputError(
                f"The inputs are needed from the runs' start, t = {window[0]:g}. Begin the times "
                "there, or give the inputs as a function."
            )
        inputs = as_inputs(inputs, rom.training, grid, rom.training.epoch)
        check_drive_along(rom, grid, None, inputs)
        inputs = as_signal(inputs, grid, rom.needs.inputs, rom.training.input_order)
    if grid[-1] > last:
        study.design.report_later(float(window[-1]))
    return answers[-1 if grid[-1] > last else 0], Query(
        values, grid, inputs, partial(_integrate, rom)
    )


def _integrate(rom: Any, query: Query, a0: AnyArray, origin: float, output: str | None) -> Solution:
    added = int(query.times[0] > origin)
    times = np.append([origin] * added, query.times)
    a = integrate_checked(rom, a0, times, parameters=query.parameters, inputs=query.inputs)[added:]
    if output is None:
        return rom.coordinates.decode(a)
    inputs = query.inputs and jax.vmap(query.inputs)(query.times)
    needs = rom.readouts[output].readout.encoding.needs
    drive = as_drive(query.parameters, inputs, needs, (len(a),), output)
    return rom.readouts[output].read(a, rom.cast(drive))


def _shape(rom: Any, answer: Answer, flat: AnyArray) -> AnyArray:
    fields = answer.form.as_fields(flat)
    return fields[0] if rom.is_steady else fields
