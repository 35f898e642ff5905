"""The parameters of a run, with their names if they come with any."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ddvms_jax.data import checks
from ddvms_jax.data.labels import Labels
from ddvms_jax.data.named import numbered
from ddvms_jax.errors import InputError

#: Up to this length, a vector is a list of parameters even if the run has as many times.
_LONGEST_LIST = 10


def split_by_name(given: Any) -> dict[str, Any] | None:
    """The values under each name of a dictionary, a row or a table. None if there are no names."""
    if getattr(given, "ndim", None) == 1 and hasattr(given, "coords"):
        given = given.to_series()
    if hasattr(given, "_asdict"):
        items = list(given._asdict().items())
    elif isinstance(given, Mapping):
        items = list(given.items())
    elif hasattr(given, "columns"):
        items = [(name, given[name]) for name in given.columns]
    elif hasattr(given, "iloc"):
        items = list(given.items()) if given.index.inferred_type == "string" else []
    elif hasattr(given, "coords"):
        items = [(given.name, given.values)] if given.name and not given.ndim else []
    elif isinstance(given, np.ndarray | np.void):
        items = [(name, given[name]) for name in given.dtype.names or ()]
    else:
        return None
    names = [str(name) for name, _ in items]
    if len(set(names)) < len(names):
        raise InputError(f"The parameters {', '.join(names)} repeat a name. Give each its own.")
    if isinstance(given, Mapping) or Labels.of_columns(names).columns:
        return {str(name): values for name, values in items}
    if hasattr(given, "iloc") and given.shape[1:] == (1,):
        return split_by_name(given.iloc[:, 0])  # a row that was turned into a column
    return None


def read_run_parameters(
    given: Any, time_count: int
) -> tuple[Float[np.ndarray, " parameters"] | None, tuple[str, ...]]:
    """One set of values, in an array of its own, and their names."""
    if given is None:
        return None, ()
    if (named := split_by_name(given)) is None:
        values = _one_set(given, time_count, "the parameters")
        # A column of a table is named by its heading.
        heading = getattr(given, "name", None) if len(values) == 1 < np.size(given) else None
        return values, (heading,) if isinstance(heading, str) else ()
    is_table = hasattr(given, "columns") and len(given) == time_count
    sets = {
        name: _one_set(np.c_[x] if is_table else x, time_count, f"the parameter {name!r}")
        for name, x in named.items()
    }
    if hasattr(given, "columns") and any(len(values) > 1 for values in sets.values()):
        raise _table_error(given.shape, time_count, "the parameters")
    names = tuple(x for name, values in sets.items() for x in numbered(name, len(values)))
    return (np.concatenate(list(sets.values())) if sets else None), names


def match_names(
    given: Sequence[str], wanted: Sequence[str], who: str, optional: Sequence[str] = ()
) -> list[str | None]:
    """For each wanted name, the given one that stands for it. None if it is `optional` and absent.

    Case and spaces count only where they tell names apart. p0, p1, ... name the positions.
    """
    spellings = [_plain_spelling(name) for name in wanted]
    places = {f"p{k}": k for k in range(len(wanted))}
    places |= {name: k for k, name in enumerate(spellings) if spellings.count(name) == 1}
    found: dict[int, str] = {}
    extra = []
    for name in given:
        place = wanted.index(name) if name in wanted else places.get(_plain_spelling(name))
        if place is None or place in found:
            extra.append(name)
        else:
            found[place] = name
    missing = [name for k, name in enumerate(wanted) if k not in found and name not in optional]
    if missing or extra:
        faults = [f"lacks the parameter {name!r}" for name in missing]
        faults += [f"has the extra parameter {name!r}" for name in extra]
        raise InputError(
            f"{who} {' and '.join(faults)}. Parameters are matched by name, so give it "
            f"{', '.join(map(repr, wanted))}."
        )
    return [found.get(k) for k in range(len(wanted))]


def _plain_spelling(name: str) -> str:
    return "".join(name.casefold().split())


def _one_set(given: Any, time_count: int, what: str) -> Float[np.ndarray, " values"]:
    values = checks.finite_array(given, what)
    has_row_for_each_time = values.shape[:1] == (time_count,)
    if has_row_for_each_time and (values.ndim == 2 or time_count > _LONGEST_LIST):
        if np.any(values != values[0]):
            raise InputError(
                f"There is a row of {what} for each time, and the rows differ. A parameter is "
                "constant in a run: give what changes as inputs=, or split the data into runs. "
                "If these are all parameters of one run, give them as one row, [[...]]."
            )
        values = np.asarray(values[0])
    if values.size != max(values.shape, default=1):
        raise _table_error(values.shape, time_count, what)
    return values.flatten()


def _table_error(shape: tuple[int, ...], time_count: int, what: str) -> InputError:
    return InputError(
        f"A table of shape {shape} was given as {what} of one run with {time_count} times. Give "
        "each run its own row of it."
    )
