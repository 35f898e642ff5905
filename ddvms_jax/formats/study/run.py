"""One of the runs that a file holds, and the parameters that are named in it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddvms_jax.data.named import numbered
from ddvms_jax.errors import InputError
from ddvms_jax.formats.align import resolve
from ddvms_jax.formats.align.resolve import Choices
from ddvms_jax.formats.contents import Contents


@dataclass(frozen=True, eq=False)
class Run:
    """`open` gives it as if it had a file of its own, with the choices that then apply."""

    label: str
    open: Callable[[], tuple[Contents, Choices]]


def parameter_names(given: Any) -> list[str]:
    """Those to be found in the file, if the caller gave names and not values."""
    names = [given] if isinstance(given, str) else given
    are_names = isinstance(names, list | tuple) and all(isinstance(x, str) for x in names)
    return list(names) if are_names else []


def find_parameters(contents: Contents, choices: Choices, source: str) -> Any:
    """The caller's values, or those that the caller names, or else the file's own."""
    if choices.parameters is None:
        return contents.parameters or contents.extras.get("parameters")
    if not (names := parameter_names(choices.parameters)):
        return choices.parameters
    return {k: x for name in names for k, x in _find_parameter(contents, name, source).items()}


def by_name(name: str, values: np.ndarray) -> dict[str, float]:
    return dict(zip(numbered(name, values.size), np.ravel(values).tolist(), strict=True))


def _find_parameter(contents: Contents, name: str, source: str) -> dict[str, float]:
    known = {
        key: x for key, x in contents.parameters.items() if key.rstrip("0123456789") == f"{name} "
    }
    if name in contents.parameters or known:
        return known or {name: contents.parameters[name]}
    if name in contents.headings:
        column = contents.only().load(source)[:, contents.headings.index(name)]
        return {name: constant_value(column, name, source)}
    if name in contents.texts:
        raise InputError(f"The column {name!r} of {source} is text. Give a parameter as numbers.")
    if len(arrays := resolve.matches(contents, name)) == 1:
        values = contents.arrays[arrays[0]].load(name).squeeze()
        clocks = (contents.arrays[key].shape for key in resolve.named_clocks(contents))
        along_time = contents.of(arrays[0]).axis is not None or any(
            values.size in x for x in clocks
        )
        if values.ndim > 1 or along_time:
            return {name: constant_value(values, name, source)}
        return by_name(name, values)
    found = {x for key, x in contents.attributes.items() if f"/{key}".endswith(f"/{name}")}
    if len(found) == 1:
        return {name: found.pop()}
    options = [*contents.parameters, *contents.attributes, *(contents.headings or contents.arrays)]
    raise InputError(
        f"{source} has no parameter {name!r}. Give its value, or choose from: "
        f"{', '.join(options[:30])}."
    )


def constant_value(values: np.ndarray, name: str, source: str) -> float:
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
