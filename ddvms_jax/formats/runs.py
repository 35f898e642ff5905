"""All the runs of a study."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddvms_jax.data.foreign import to_pandas
from ddvms_jax.data.parameters import split_by_name
from ddvms_jax.data.sources import Sources
from ddvms_jax.errors import InputError, say
from ddvms_jax.formats import load
from ddvms_jax.formats.align.numbering import in_order
from ddvms_jax.formats.align.times import find_time_column
from ddvms_jax.formats.contents import ReadOptions
from ddvms_jax.formats.gridded import parquet
from ddvms_jax.formats.guesses import collect_guesses, say_each_once, with_plain_dates
from ddvms_jax.formats.registry import find_format
from ddvms_jax.formats.study.listing import Listing
from ddvms_jax.formats.study.parameters import read_parameters
from ddvms_jax.formats.study.run import LazyRun, parameter_names
from ddvms_jax.formats.study.split import find_runs
from ddvms_jax.formats.study.stack import stack_runs
from ddvms_jax.formats.study.steady import MixedRunsError, NotSteadyError, load_steady
from ddvms_jax.formats.text import table as text
from ddvms_jax.formats.text import workbook
from ddvms_jax.formats.text.cells import filled_lines
from ddvms_jax.formats.text.decoding import read_text
from ddvms_jax.formats.text.headers import NoRowsError
from ddvms_jax.progress import counted
from ddvms_jax.snapshots import Snapshots
from ddvms_jax.steady import Steady
from ddvms_jax.storage.files import reading

_NONE_LISTED = (
    "None of its cells names a file or a folder that exists. Give one on each row, relative to the "
    "table, with its parameters."
)


def load_runs(table: Any, *, steady: bool | None = None, **options: Any) -> Any:
    """Read the runs that a table lists, or that one file or frame holds.

    They are a list of `Snapshots`, or `Steady` if the table lists files of one solution each.

    Args:
        table: a file or a frame with a row for each run: its source, relative to the table, and
            its parameters, named by the heading. Or a source that holds several runs itself,
            or a list or a pattern of sources that each hold runs.
        steady: True takes each source for one solution, or for iterations of which the last
            counts. False takes each for a series in time. Default: what the files show.
        options: those of `load_snapshots`, which serve every run. `parameters` may name the
            columns or variables that are the parameters. For steady runs, `outputs` may name
            columns of the table too.
    """
    with say_each_once():
        if (listing := _find_listing(table)) is None:
            if steady:
                return _load_unlisted_steady(table, options)
            runs = [x for part in _parts(table) for x in _load_from_one_source(part, options)]
            _check_shared_parameters(options.get("parameters"), len(runs))
            return runs
        study = _load_study(listing, steady, options)
    if isinstance(table, str | os.PathLike):
        for run in [study.series] if isinstance(study, Steady) else study:
            run.sources += Sources.of([table])
    return study


def _load_study(
    listing: Listing, steady: bool | None, options: dict[str, Any]
) -> list[Snapshots] | Steady:
    if steady is not None:
        return (
            _load_listed_steady(listing, options, True)
            if steady
            else _load_listed(listing, options)
        )
    guesses: list[str] = []
    try:
        with collect_guesses(guesses):
            study = _load_listed_steady(listing, options, False)
    except (NotSteadyError, MixedRunsError) as error:
        doubt = error
    else:
        for guess in guesses:
            say(guess)
        return study
    try:
        return _load_listed(listing, options)
    except InputError as error:
        if isinstance(doubt, MixedRunsError):
            raise doubt from None
        if doubt.unclear:
            error.args = (f"{error} If the runs are steady, give steady=True (--steady).",)
        raise


def _load_listed_steady(listing: Listing, options: dict[str, Any], is_settled: bool) -> Steady:
    asked, sources = load.settle(outputs=options.get("outputs"))[0].outputs, listing.sources()
    columns = [name for name in asked if name in listing.headings]
    rows: Any = (
        read_parameters(listing, columns, options.get("decimal"), columns) if columns else []
    )
    outputs = {name: np.array([row[name] for row in rows]) for name in columns}
    in_files = {"outputs": [name for name in asked if name not in columns], "parameters": None}
    values = _read_values(listing, options, columns)
    return load_steady(sources, values, outputs, options | in_files, is_settled)


def _load_unlisted_steady(source: Any, options: dict[str, Any]) -> Steady:
    """The parameters are in the runs' own files."""
    if len(parts := _parts(source)) > 1:
        given = options.get("parameters")
        if given is not None and not parameter_names(given):
            raise InputError(
                "Values in parameters= would serve every run. List the runs in a table with them."
            )
        return load_steady(parts, [given] * len(parts), {}, options, True)
    runs = _load_from_one_source(parts[0], options)
    ends = ((f"Run {index}", run.rows(slice(-1, None))) for index, run in enumerate(runs))
    return stack_runs(ends, len(runs), {})


def _check_shared_parameters(given: Any, count: int) -> None:
    """Values serve every run, which is not what was meant if there is one for each."""
    if given is None or parameter_names(given) or count < 2:
        return
    if any(np.shape(x)[:1] == (count,) for x in (split_by_name(given) or {"": given}).values()):
        raise InputError(
            f"Each of the {count} runs would get all {count} values in parameters=. Name the "
            "column or variable that holds them, list the runs in a table, or give each its own "
            "with load_snapshots(..., run=, parameters=)."
        )


def _parts(source: Any) -> Sequence[Any]:
    """The items of a list, and the files of a pattern, are runs apart."""
    if isinstance(source, list | tuple) and source:
        return source
    is_path = isinstance(source, str | os.PathLike)
    if is_path and not os.path.exists(source) and (names := sorted(glob.glob(str(source)))):
        return in_order(names)
    return [source]


def _read_values(listing: Listing, options: dict[str, Any], outputs: Sequence[str]) -> list[Any]:
    """The parameters of each run, or their names in its file."""
    given = options.get("parameters")
    if given is not None and not parameter_names(given):
        raise InputError(f"{listing.path} gives the parameters. In parameters=, name its columns.")
    # Names that the table has none of are those of variables in each run's own file.
    if given and not set(parameter_names(given)) & set(listing.headings):
        return [given] * len(listing.body)
    return read_parameters(listing, parameter_names(given), options.get("decimal"), outputs)


def _load_listed(listing: Listing, options: dict[str, Any]) -> list[Snapshots]:
    sources, values = listing.sources(), _read_values(listing, options, ())
    return [
        load.load_snapshots(source, **options | {"parameters": parameters or None})
        for source, parameters in counted("Reading runs", list(zip(sources, values, strict=True)))
    ]


def _load_from_one_source(source: Any, given: dict[str, Any]) -> list[Snapshots]:
    choices, options = load.settle(**given)

    def read(options: ReadOptions) -> list[Snapshots]:
        contents, name = load.open_source(source, options)
        if choices.run is not None:
            return [load.to_snapshots(contents, name, options, choices)]
        contents, timed = load.with_times_of_file(contents, choices)
        runs = find_runs(contents, timed, name, wanted=True)
        if len(runs) < 2 and contents.texts and find_time_column(contents, timed, name) is None:
            raise InputError(f"{name} has no column of runs or of times. {_NONE_LISTED}")
        if not runs:
            return [load.assemble(contents, name, options, timed)]
        return [_assemble(run, name, options) for run in counted("Reading runs", runs)]

    try:
        return with_plain_dates(read, options)
    except NoRowsError:
        raise InputError(f"{source} lists no runs. {_NONE_LISTED}") from None


def _assemble(run: LazyRun, name: str, options: ReadOptions) -> Snapshots:
    """An error says which run is at fault."""
    try:
        contents, choices = run.open()
        return load.assemble(contents, name, options, choices)
    except InputError as error:
        error.args = (f"In the run {run.label!r}: {error}",)
        raise


def _find_listing(table: Any) -> Listing | None:
    if not isinstance(table, str | os.PathLike):
        frame = to_pandas(table)
        return (
            _listing_in_frame(frame, Path("the frame"), Path()) if hasattr(frame, "iloc") else None
        )
    if not (path := Path(table)).is_file():
        return None
    entry = find_format(path)
    with reading(path, "a table of runs"):
        if entry.read is parquet.read:
            return _listing_in_frame(parquet.read_frame(path), path, path.parent)
        if entry.read is workbook.read:
            sheets = workbook.read_sheets(path).values()
            return next(
                filter(None, (Listing.find(x, path, path.parent, ",") for x in sheets)), None
            )
        if entry.read is text.read:
            return Listing.find(filled_lines(read_text(path)), path, path.parent, ";\t|, ")
    return None


def _listing_in_frame(frame: Any, name: Path, folder: Path) -> Listing | None:
    """It is read as its CSV would be, once its last rows show that it lists files."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.index.dtype.kind not in "iu" or any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    frame = frame.set_axis([str(heading) for heading in frame.columns], axis=1)
    flags = {heading: int for heading, kind in frame.dtypes.items() if kind == np.bool_}
    for rows in (frame.tail(50), frame):
        lines = workbook.to_lines(rows.astype(flags), header=True)
        if (listing := Listing.find(lines, name, folder, ",")) is None:
            break
    return listing
