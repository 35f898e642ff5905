"""Small formulas in the parameters. They are text, so a file can hold them and run no code."""

import ast
import operator
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ddvms_jax.arrays import namespace
from ddvms_jax.errors import InputError

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_FUNCTIONS = ("sqrt", "exp", "log", "log10", "log2", "sin", "cos", "tanh", "abs")
_LONGEST = 200


def replace_names(formulas: Sequence[str], names: Sequence[str]) -> list[str]:
    """With p0, p1, ... in place of the parameters' names, which may hold spaces or signs."""
    usable = sorted((x for x in names if not x.isdigit()), key=len, reverse=True)
    if not usable:
        return list(formulas)
    # A whole word, which is neither part of a number nor a function that is called.
    pattern = re.compile(rf"(?<![\w.])({'|'.join(map(re.escape, usable))})(?!\w|\s*\()")
    replaced = [pattern.sub(lambda x: f"p{names.index(x[0])}", formula) for formula in formulas]
    for given, formula in zip(formulas, replaced, strict=True):
        try:
            evaluate(formula, np.empty((0, len(names))))
        except InputError:
            raise _formula_error(given, names) from None
    return replaced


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
        raise _formula_error(formula, [f"p{index}" for index in range(count)])

    return value(_parse(formula))


def evaluate_each(formulas: Sequence[str], parameters: Any) -> Any:
    """Along a last axis. With no formulas, the parameters themselves."""
    if not formulas:
        return parameters
    return namespace(parameters).stack([evaluate(x, parameters) for x in formulas], axis=-1)


def _formula_error(formula: str, names: Sequence[str]) -> InputError:
    return InputError(
        f"{formula[:_LONGEST]!r} is no formula in {len(names)} parameter(s). Use "
        f"{', '.join(names)}, numbers, + - * / ** and {', '.join(_FUNCTIONS)}, as in "
        f"'1 / {names[0]}'."
    )


@cache
def _parse(formula: str) -> ast.AST:
    try:
        return ast.parse(formula.strip() if len(formula) <= _LONGEST else "", mode="eval").body
    except (SyntaxError, ValueError):
        return ast.Pass()
