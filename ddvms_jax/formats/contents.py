"""What a reader finds in a file."""

import importlib
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data.dates import Epoch
from ddvms_jax.data.labels import Labels
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.data.stored import StoredArray
from ddvms_jax.data.variables import Variables
from ddvms_jax.errors import InputError, say

#: A capital T is not here, since it is as often a temperature. With a unit of time, it is.
TIME_NAME = re.compile(
    r"(t|(?i:ts|tt|times?|tspan|t_eval|(sim|flow|valid|solution)[_ -]?time"
    r"|time_?(values?|points|s)))"
    r"\s*([(\[].*)?|T\s*[(\[]\s*([mnuµμ]?s|sec|min|h|d)\s*[)\]]"
)
#: A column with such a name is a clock if it also runs like one.
TIME_LIKE = re.compile(
    r"(.*elapsed.*|(\w+[ _./-]|date|run|up|unix|wall|log|real)?time[ _-]?(stamp)?([ _/]\w+)?"
    r"|t[ _/]?(\*|[mnuµμ]?s|sec|min|h)|epoch|unix|dates?|(milli|micro|nano)(s|seconds)"
    r"|seconds|secs?|minutes|hours|days)\s*([(\[].*)?",
    re.I,
)
#: Words for a run, as a heading, a group or an axis has them: "Run No.", "case_id" or "member".
RUN_NAME = re.compile(
    r"(run|case|trial|test|exp(eriment)?|sim(ulation)?|member|realization|realisation|scenario"
    r"|traj(ectory)?|episode|batch|rep(eat|etition|licate)?)"
    r"[ _-]*(id|n[or]\.?|num(ber)?|#|name|index|idx|label|\d+)?",
    re.I,
)
#: Of something other than time, such as "kPa" or "m/s".
UNIT = re.compile(
    r"(°[CF]?|deg ?[CF]?|[KC%]|rad|rpm|psi|pp[mb]|[kMhcmuµμn]?(m|Pa|bar|V|A|N|Nm|W|J|Hz|g|l))"
    r"\^?[23]?(/\S+)?"
)
INSTALL = 'Install its reader with: pip install "ddvms-jax[formats]", or in a clone ".[formats]".'


@dataclass(frozen=True)
class ReadOptions:
    """What the caller says of the file. With `gaps`, missing values are no news.

    With `times_across`, the times are to be found in the heading of a table. With
    `times_given` as well, the table may have no heading. With `last_only`, one solution is wanted,
    and a reader may leave out what came before it.
    """

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    times: str | None = None
    dayfirst: bool | None = None
    times_across: bool = False
    times_given: bool = False
    gaps: bool = False
    last_only: bool = False


@dataclass(frozen=True, eq=False)
class About:
    """What a format says of one array.

    `axis` is its time axis, and `times` are its own. `steps` place its snapshots on an even grid
    that has gaps. An array that is `aside` is taken for the states only if it is named. `note` is
    a guess to report if the array is used, and `caveats` are others, if those of its snapshots are.
    With no `labels`, it is known by its name.
    """

    axis: int | None = None
    times: np.ndarray | None = None
    steps: np.ndarray | None = None
    mesh: Callable[[], Mesh | None] = lambda: None
    variables: Variables = field(default_factory=Variables)
    aside: bool = False
    note: str = ""
    caveats: dict[int, str] = field(default_factory=dict)
    labels: Labels | None = None


@dataclass(frozen=True, eq=False)
class Contents:
    """Named numeric arrays, and whatever else the format records.

    A file that is one bare array is a `table`, whose columns may have `headings`. `files` are the
    other files that it refers to. `epoch` says how its times count. `parameters` are those of the
    run, by name. `attributes` are single numbers that may be named as parameters.

    Of a table, `texts` are the columns that hold no numbers, and `clock` is the column that is
    known to hold the times. The columns `keys` label the rows, and are no states. A workbook of
    several tables has only `sheets`.
    """

    arrays: dict[str, StoredArray]
    about: dict[str, About] = field(default_factory=dict)
    table: bool = False
    headings: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    epoch: Epoch | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    kind: str = ""
    parameters: dict[str, float] = field(default_factory=dict)
    attributes: dict[str, float] = field(default_factory=dict)
    texts: dict[str, np.ndarray] = field(default_factory=dict)
    clock: int | None = None
    keys: tuple[str, ...] = ()
    sheets: dict[str, Callable[[], "Contents"]] = field(default_factory=dict)

    def with_parameters_of(self, parts: Sequence["Contents"]) -> "Contents":
        """Those on which all the files of a run agree."""
        shared = {
            name: value
            for name, value in parts[0].parameters.items()
            if all(part.parameters.get(name) == value for part in parts)
        }
        return replace(self, parameters=shared)

    def of(self, name: str) -> About:
        return self.about.get(name, About())

    def only(self) -> StoredArray:
        """The one array of a table."""
        return next(iter(self.arrays.values()))

    def listing(self, names: Sequence[str] | None = None) -> str:
        shown = list(self.arrays if names is None else names)
        more = f", and {len(shown) - 30} more" if len(shown) > 30 else ""
        return ", ".join(f"{name!r} {self.arrays[name].shape}" for name in shown[:30]) + more


def say_left_out(texts: Iterable[str], source: str | Path) -> None:
    for name in texts:
        say(f"The column {name!r} of {source} is text, and was left out.")


def library(name: str) -> Any:
    """A module of the `formats` extra, or None if it is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def import_required(name: str, path: Path, kind: str) -> Any:
    if (module := library(name)) is None:
        raise InputError(f"{path} is {kind}. {INSTALL}")
    return module
