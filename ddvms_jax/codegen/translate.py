"""Any function that JAX can trace, as a function in C. So a new term needs no C of its own."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from ddvms_jax.codegen.operations import RULES, UntranslatableError
from ddvms_jax.codegen.program import Cells, Program, Value, entries, like


def write_function(
    program: Program, name: str, function: Callable[..., Any], **shapes: Any
) -> None:
    """It takes the work array, an array for each of the `shapes`, and one for its result."""
    # `lojax` has JAX's composite operations written out in plain ones.
    traced = jax.jit(function).trace(*map(np.zeros, shapes.values())).lojax.jaxpr
    arguments = "".join(f"const double *{argument}, " for argument in shapes)
    heading = f"static void {program.prefix}{name}(double *w, {arguments}double *result)"
    with program.block(heading):
        given = [program.new(shape) for shape in shapes.values()]
        for argument, cells in zip(shapes, given, strict=True):
            flat = Cells(cells.places.ravel())
            if count := len(flat.places):
                program.write(
                    f"for (int i = 0; i < {count}; i++) {program.at(flat)} = "
                    f"{argument}[{'i' if count > 1 else 0}];"
                )
            else:
                program.write(f"(void){argument};")
        [result] = _run(program, traced, given)
        program.write("(void)w;")
        flat_result = like(result, entries(result).ravel())
        program.write(
            f"for (int i = 0; i < {flat_result.shape[0]}; i++) result[i] = "
            f"{program.at(flat_result)};"
        )
    program.write("")


def _run(program: Program, traced: Any, arguments: Sequence[Value]) -> list[Value]:
    """What does not depend on the arguments is computed here and now."""
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    known = dict(zip(jaxpr.constvars, map(np.asarray, constants), strict=True))
    values: dict[Any, Value] = known | dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Value:
        if isinstance(variable, Literal):
            return np.asarray(variable.val, getattr(variable.aval, "dtype", None))
        return values[variable]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, list(map(read, equation.invars))
        if primitive.name in _CONTROL:
            results = _CONTROL[primitive.name](program, equation.params, operands)
        else:
            results = _apply(program, equation, operands)
        values |= dict(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(program: Program, equation: Any, operands: list[Value]) -> list[Value]:
    primitive = equation.primitive
    if not any(isinstance(x, Cells) for x in operands):
        pairs = zip(operands, equation.invars, strict=True)
        results = primitive.bind(
            *(np.asarray(x, v.aval.dtype) for x, v in pairs), **equation.params
        )
        return list(map(np.asarray, results if primitive.multiple_results else [results]))
    if primitive.name not in RULES:
        raise UntranslatableError(f"the operation {primitive.name!r}")
    results = RULES[primitive.name](program, equation, *operands)
    return results if primitive.multiple_results else [results]


def _call(program: Program, given: Any, operands: list[Value]) -> list[Value]:
    return _run(program, given.get("jaxpr") or given["call_jaxpr"], operands)


def _solve(program: Program, given: Any, operands: list[Value]) -> list[Value]:
    counts = given["const_lengths"]
    constants = operands[counts.matvec + counts.vecmat :][: counts.solve]
    return _run(program, given["jaxprs"].solve, constants + operands[sum(counts) :])


def _carry_over(program: Program, carry: Sequence[Cells], results: Sequence[Value]) -> None:
    """Through copies, since a result may be a view of the carry."""
    for target, value in zip(carry, list(map(program.copy, results)), strict=True):
        program.assign(target, "{0}", value)


def _while(program: Program, given: Any, operands: list[Value]) -> list[Value]:
    first, stop = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
    carry = list(map(program.copy, operands[stop:]))
    with program.block("for (;;)"):
        [going] = _run(program, given["cond_jaxpr"], [*operands[:first], *carry])
        program.write(f"if ({program.at(going)} == 0) break;")
        _carry_over(
            program, carry, _run(program, given["body_jaxpr"], [*operands[first:stop], *carry])
        )
    return list(carry)


def _constants_and_carry(given: Any) -> tuple[int, int]:
    """How many operands of a scan are of each kind. Later JAX describes them as a tree."""
    if "num_consts" in given:
        return given["num_consts"], given["num_carry"]
    constants, carry, _ = given["ft_in"].unpack()
    return len(constants), len(carry)


def _scan(program: Program, given: Any, operands: list[Value]) -> list[Value]:
    (first, count), length = _constants_and_carry(given), given["length"]
    carry, turn = list(map(program.copy, operands[first:][:count])), f"turn{len(program.lines)}"
    stacks = [program.new((length, *x.shape)) for x in given["jaxpr"].out_avals[count:]]
    order = slice(None, None, -1 if given["reverse"] else 1)

    def entry(stack: Value) -> str:
        return program.at(like(stack, entries(stack)[order].reshape(length, -1)), [turn, "i"])

    def move(row: Value, stack: Value, statement: str) -> None:
        if entries(stack).size:
            flat = like(row, entries(row).ravel())
            program.each(flat.shape, statement.format(row=program.at(flat), stack=entry(stack)))

    with program.block(f"for (int {turn} = 0; {turn} < {length}; {turn}++)"):
        rows = [program.new(x.shape[1:]) for x in operands[first + count :]]
        for row, stack in zip(rows, operands[first + count :], strict=True):
            move(row, stack, "{row} = {stack};")
        results = _run(program, given["jaxpr"], [*operands[:first], *carry, *rows])
        for result, stack in zip(results[count:], stacks, strict=True):
            move(result, stack, "{stack} = {row};")
        _carry_over(program, carry, results[:count])
    return [*carry, *stacks]


def _cond(program: Program, given: Any, operands: list[Value]) -> list[Value]:
    results = [program.new(x.shape) for x in given["branches"][0].out_avals]
    for index, branch in enumerate(given["branches"]):
        with program.block(f"if ({program.at(operands[0])} == {index})"):
            _carry_over(program, results, _run(program, branch, operands[1:]))
    return list(results)


_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "eval_jaxpr",
    "checkpoint",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
)
_CONTROL: dict[str, Callable[[Program, Any, list[Value]], list[Value]]] = {
    **dict.fromkeys(_CALLS, _call),
    "cond": _cond,
    "custom_linear_solve": _solve,
    "scan": _scan,
    "while": _while,
}
