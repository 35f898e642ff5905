"""Small formulas in the parameters. They are text, so a file can hold them and run no code."""

import ast
import operator
import re
from functools import cache
from typing import Any

from ddvms_jax.dynamics.arrays import namespace
from ddvms_jax.errors import InputError

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tanh", "abs")
_LONGEST = 200


def evaluate(formula: str, parameters: Any) -> Any:
    """The parameters lie along the last axis, and are called p0, p1, ..."""
    xp, count = namespace(parameters), parameters.shape[-1]

    def value(node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return xp.full_like(parameters[..., 0], number)
            case ast.Name(id=name) if (k := re.fullmatch(r"p(\d+)", name)) and int(k[1]) < count:
                return parameters[..., int(k[1])]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -value(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Call(func=ast.Name(id=name), args=[only], keywords=[]) if name in _FUNCTIONS:
                return getattr(xp, name)(value(only))
        raise InputError(
            f"{formula[:_LONGEST]!r} is no formula in {count} parameter(s). Use p0, p1, ..., "
            f"numbers, + - * / ** and {', '.join(_FUNCTIONS)}, as in '1 / p0'."
        )

    return value(_parsed(formula))


@cache
def _parsed(formula: str) -> ast.AST:
    try:
        return ast.parse(formula.strip() if len(formula) <= _LONGEST else "", mode="eval").body
    except (SyntaxError, ValueError):
        return ast.Pass()
