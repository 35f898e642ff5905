"""One of the runs that a file holds, and the parameters that are named in it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddvms_jax.data.named import numbered
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats.align import resolve
from ddvms_jax.formats.align.counters import UNNAMED
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.contents import RUN_NAME, Contents

_NUMBERING = re.compile(
    r"((job|sample|design|(design )?point|dp|row)[ _-]*)?(id|n[or]\.?|num(ber)?|#|index|idx)?", re.I
)
#: A drop in pressure, a gas and an exponent are called so too.
_DOUBTFUL = ("dp", "dP", "Dp", "DP", "NO", "exp")


@dataclass(frozen=True, eq=False)
class LazyRun:
    """`open` gives it as if it had a file of its own, with the choices that then apply."""

    label: str
    open: Callable[[], tuple[Contents, Choices]]


def parameter_names(given: Any) -> list[str]:
    """Those to be found in the file, if the caller gave names and not values."""
    names = [given] if isinstance(given, str) else given
    are_names = isinstance(names, list | tuple) and all(isinstance(x, str) for x in names)
    return list(names) if are_names else []


def numbers_runs(name: str, values: np.ndarray) -> bool:
    """Of a column with a value for each run. Its name must say so: a speed may be 1, 2, 3 too."""
    if not np.array_equal(values, values.round()):
        return False
    are_distinct = len(set(values)) == len(values)
    if name in _DOUBTFUL:
        return are_distinct and bool(np.ptp(values) < 2 * len(values))
    is_numbering = _NUMBERING.fullmatch(name) or UNNAMED.fullmatch(name)
    return bool(RUN_NAME.fullmatch(name) or (is_numbering and are_distinct))


def say_numbering(name: str, source: object) -> None:
    if not UNNAMED.fullmatch(name):
        say(
            f"The column {name!r} of {source} numbers the runs, and is no parameter. To keep it, "
            "name it in parameters=."
        )


def find_parameters(contents: Contents, choices: Choices, source: str) -> Any:
    """The caller's values, or those that the caller names, or else the file's own."""
    if choices.parameters is None:
        return contents.parameters or contents.extras.get("parameters")
    if not (names := parameter_names(choices.parameters)):
        return choices.parameters
    return {k: x for name in names for k, x in _find_parameter(contents, name, source).items()}


def load_named_parameters(contents: Contents, choices: Choices) -> dict[str, np.ndarray]:
    """The arrays that the caller names as parameters, unless their values are settled."""
    names = (x for x in parameter_names(choices.parameters) if x not in contents.parameters)
    found = {name: resolve.matches(contents, name) for name in names}
    return {name: contents.arrays[x[0]].load(name).squeeze() for name, x in found.items() if x}


def row_of(tables: dict[str, np.ndarray], run: int) -> dict[str, float]:
    """One run's parameters, from arrays with a row for each run."""
    return {k: x for name, rows in tables.items() for k, x in _by_name(name, rows[run]).items()}


def _by_name(name: str, values: np.ndarray) -> dict[str, float]:
    return dict(zip(numbered(name, values.size), np.ravel(values).tolist(), strict=True))


def _find_parameter(contents: Contents, name: str, source: str) -> dict[str, float]:
    known = {
        key: x for key, x in contents.parameters.items() if key.rstrip("0123456789") == f"{name} "
    }
    if name in contents.parameters or known:
        return known or {name: contents.parameters[name]}
    if name in contents.headings:
        column = contents.only().load(source)[:, contents.headings.index(name)]
        return {name: _constant_value(column, name, source)}
    if name in contents.texts:
        raise InputError(f"The column {name!r} of {source} is text. Give a parameter as numbers.")
    if len(arrays := resolve.matches(contents, name)) == 1:
        values = contents.arrays[arrays[0]].load(name).squeeze()
        clocks = (contents.arrays[key].shape for key in resolve.named_clocks(contents))
        along_time = contents.of(arrays[0]).axis is not None or any(
            values.size in x for x in clocks
        )
        if values.ndim > 1 or along_time:
            return {name: _constant_value(values, name, source)}
        return _by_name(name, values)
    found = {x for key, x in contents.attributes.items() if f"/{key}".endswith(f"/{name}")}
    if len(found) == 1:
        return {name: found.pop()}
    options = [*contents.parameters, *contents.attributes, *(contents.headings or contents.arrays)]
    raise InputError(
        f"{source} has no parameter {name!r}. Give its value, or choose from: "
        f"{', '.join(options[:30])}."
    )


def _constant_value(values: np.ndarray, name: str, source: str) -> float:
    distinct = np.unique(values[np.isfinite(values)].real)
    if not len(distinct):
        raise InputError(f"The parameter {name!r} of {source} is empty. Give each run a value.")
    if len(distinct) > 1:
        raise InputError(
            f"The parameter {name!r} of {source} changes within a run, between {distinct[0]:g} "
            f"and {distinct[-1]:g}. Name what changes in inputs= (--inputs), or read one value's "
            "rows with run= (--run)."
        )
    return float(distinct[0])
