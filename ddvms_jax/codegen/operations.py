"""JAX's operations on arrays, in C."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ddvms_jax.codegen.program import Cells, Program, Value, entries, like

Rule = Callable[..., Any]

_FORMULAS = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in (
        ("add", "+"), ("add_any", "+"), ("sub", "-"), ("mul", "*"), ("div", "/"),
        ("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="), ("ne", "!="),
    )},
    **{name: f"{name}({{0}})" for name in (
        "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh", "sinh", "cosh",
        "asin", "acos", "atan", "asinh", "acosh", "atanh", "cbrt", "exp2",
        "erf", "erfc", "floor", "ceil",
    )},
    "abs": "fabs({0})",
    "and": "{0} != 0 && {1} != 0",
    "or": "{0} != 0 || {1} != 0",
    "not": "{0} == 0",
    "atan2": "atan2({0}, {1})",
    "is_finite": "isfinite({0}) != 0",
    "logistic": "1 / (1 + exp(-{0}))",
    # Unlike fmax and fmin, these pass a NaN on.
    "max": "{0} < {1} ? {1} : {0}",
    "min": "{1} < {0} ? {1} : {0}",
    "neg": "-{0}",
    "pow": "pow({0}, {1})",
    "one_minus_square": "1 - {0} * {0}",
    "rem": "fmod({0}, {1})",
    "rsqrt": "1 / sqrt({0})",
    "sign": "({0} > 0) - ({0} < 0)",
    "square": "{0} * {0}",
}  # fmt: skip
_REDUCTIONS = {
    "reduce_sum": (0.0, "add"),
    "reduce_prod": (1.0, "mul"),
    "reduce_max": (-np.inf, "max"),
    "reduce_min": (np.inf, "min"),
    "reduce_and": (1.0, "and"),
    "reduce_or": (0.0, "or"),
}


class UntranslatableError(Exception):
    """Its message names the operation."""


def _entrywise(formula: str, program: Program, equation: Any, *operands: Value) -> Value:
    result = equation.outvars[0].aval
    if result.dtype.kind == "c":
        raise UntranslatableError("complex numbers")
    whole = equation.primitive.name == "div" and result.dtype.kind in "iu"
    return program.assign(
        program.new(result.shape), f"trunc({formula})" if whole else formula, *operands
    )


def _integer_power(program: Program, equation: Any, x: Value) -> Value:
    product = " * ".join(["{0}"] * abs(power := equation.params["y"])) or "1"
    return _entrywise(product if power >= 0 else f"1 / ({product})", program, equation, x)


def _select(program: Program, equation: Any, which: Value, *cases: Value) -> Value:
    tests = "".join(f"{{0}} == {index} ? {{{index + 1}}} : " for index in range(len(cases) - 1))
    return _entrywise(f"{tests}{{{len(cases)}}}", program, equation, which, *cases)


def _convert(program: Program, equation: Any, x: Value) -> Value:
    before, after = (
        variables[0].aval.dtype.kind for variables in (equation.invars, equation.outvars)
    )
    if after == "b" and before != "b":
        return _entrywise("{0} != 0", program, equation, x)
    return _entrywise("trunc({0})", program, equation, x) if before == "f" != after else x


def _group_axes(value: Value, *groups: Any) -> Value:
    """With one axis for each group of its axes."""
    ordered = entries(value).transpose([axis for group in groups for axis in group])
    return like(value, ordered.reshape([int(np.prod([value.shape[x] for x in g])) for g in groups]))


def _other_axes(value: Value, *axes: int) -> list[int]:
    return [axis for axis in range(len(value.shape)) if axis not in axes]


def _product(program: Program, equation: Any, *factors: Value) -> Value:
    summed, batch = equation.params["dimension_numbers"]
    left, right = (
        _group_axes(x, b, _other_axes(x, *b, *s), s)
        for x, b, s in zip(factors, batch, summed, strict=True)
    )
    (count, rows, length), shape = left.shape, equation.outvars[0].aval.shape
    if not length * np.prod(shape):
        return np.zeros(shape)
    result = program.new((count, rows, right.shape[1]))
    terms = f"{program.at(left, 'ijn')} * {program.at(right, 'ikn')}"
    total = f"double s = 0; for (int n = 0; n < {length}; n++) s += {terms};"
    program.each(result.shape, f"{{ {total} {program.at(result)} = s; }}")
    return Cells(result.places.reshape(shape))


def _reduce(first: float, name: str, program: Program, equation: Any, x: Value) -> Value:
    rows = _group_axes(x, _other_axes(x, *equation.params["axes"]), equation.params["axes"])
    result = program.copy(np.full(len(entries(rows)), first))
    if entries(rows).size:
        total = program.at(result)
        program.each(rows.shape, f"{total} = {_FORMULAS[name].format(total, program.at(rows))};")
    return Cells(result.places.reshape(equation.outvars[0].aval.shape))


def _argmax(program: Program, equation: Any, x: Value) -> Value:
    rows = _group_axes(x, _other_axes(x, *equation.params["axes"]), equation.params["axes"])
    result = program.new(rows.shape[:1])
    larger = f"if ({program.at(rows, 'in')} > {program.at(rows, 'ij')}) j = n;"
    search = f"int j = 0; for (int n = 1; n < {rows.shape[1]}; n++) {larger}"
    program.each(result.shape, f"{{ {search} {program.at(result)} = j; }}")
    return Cells(result.places.reshape(equation.outvars[0].aval.shape))


def _slice_at(program: Program, equation: Any, x: Value, *starts: Value) -> Value:
    sizes, order = equation.params["slice_sizes"], np.arange(entries(x).size).reshape(x.shape)
    offset = [
        f"{stride // order.itemsize} * (int)fmin(fmax({program.at(start)}, 0), {whole - size})"
        for start, whole, size, stride in zip(starts, x.shape, sizes, order.strides, strict=True)
    ]
    within, result = order[tuple(map(slice, sizes))].ravel(), program.new((int(np.prod(sizes)),))
    entry = program.at(like(x, entries(x).ravel()), [f"(j + (int){program.at(within)})"])
    with program.block(""):
        program.write(f"const int j = {' + '.join(offset)}; (void)j;")
        program.each(result.shape, f"{program.at(result)} = {entry};")
    return Cells(result.places.reshape(sizes))


def _broadcast(program: Program, equation: Any, x: Value) -> Value:
    shape = equation.outvars[0].aval.shape
    added = [i for i in range(len(shape)) if i not in equation.params["broadcast_dimensions"]]
    return like(x, np.broadcast_to(np.expand_dims(entries(x), added), shape))


def _reshape(program: Program, equation: Any, x: Value) -> Value:
    ordered = entries(x)
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        ordered = ordered.transpose(equation.params["dimensions"])
    return like(x, ordered.reshape(equation.outvars[0].aval.shape))


def _slice(program: Program, equation: Any, x: Value) -> Value:
    given = equation.params
    strides = given["strides"] or [1] * len(x.shape)
    return like(x, entries(x)[*map(slice, given["start_indices"], given["limit_indices"], strides)])


def _move(data: tuple[int, ...] | None, program: Program, equation: Any, *operands: Value) -> Any:
    """It only moves the entries of the operands at the indices `data`, so it can move places."""
    given: list[Any] = list(operands)
    for index, (x, variable) in enumerate(zip(operands, equation.invars, strict=True)):
        if data is None or index in data:
            given[index] = (x if isinstance(x, Cells) else program.copy(x)).places.astype(float)
        elif isinstance(x, Cells):
            raise UntranslatableError(f"{equation.primitive.name} at an index that varies")
        else:
            given[index] = x.astype(variable.aval.dtype)
    results = equation.primitive.bind(*given, **equation.params)
    if equation.primitive.multiple_results:
        return [Cells(np.asarray(x).astype(int)) for x in results]
    return Cells(np.asarray(results).astype(int))


def _gather(program: Program, equation: Any, x: Value, starts: Value) -> Value:
    """An index that varies is held within the array, as by JAX's default."""
    if not isinstance(starts, Cells):
        return _move((0,), program, equation, x, starts)
    order, axes = np.arange(entries(x).size).reshape(x.shape), equation.params["dimension_numbers"]
    at_zero = _move((0,), program, equation, Cells(order), np.zeros(starts.shape)).places
    position = program.copy(at_zero)
    for index, axis in enumerate(axes.start_index_map):
        start = Cells(np.expand_dims(starts.places[..., index], axes.offset_dims))
        last = x.shape[axis] - equation.params["slice_sizes"][axis]
        stride = int(np.prod(x.shape[axis + 1 :]))
        program.assign(
            position, f"{{0}} + {stride} * fmin(fmax({{1}}, 0), {last})", position, start
        )
    entry = program.at(like(x, entries(x).ravel()), ["(int){0}"])
    return program.assign(position, entry, position)


RULES: dict[str, Rule] = {
    **{name: partial(_entrywise, formula) for name, formula in _FORMULAS.items()},
    **{name: partial(_reduce, *how) for name, how in _REDUCTIONS.items()},
    **dict.fromkeys(
        ("concatenate", "pad", "rev", "split", "stack", "unstack", "tile", "transpose"),
        partial(_move, None),
    ),
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "name"), lambda program, equation, x: x),
    **dict.fromkeys(("optimization_barrier", "device_put"), lambda program, equation, *x: list(x)),
    "argmax": _argmax,
    "broadcast_in_dim": _broadcast,
    "convert_element_type": _convert,
    "dot_general": _product,
    "dynamic_slice": _slice_at,
    "dynamic_update_slice": partial(_move, (0, 1)),
    "gather": _gather,
    "integer_pow": _integer_power,
    "reshape": _reshape,
    "scatter": partial(_move, (0, 2)),
    "select_n": _select,
    "slice": _slice,
    "squeeze": _reshape,
}
