"""The entry point. Commands import what they need when they run, so that --help is quick."""

import sys
import warnings
from typing import Annotated

import jax
import typer

from ddvms_jax import __version__
from ddvms_jax.cli import apply, cases, check, files, studies
from ddvms_jax.cli.compilation_cache import use_compilation_cache
from ddvms_jax.errors import DivergenceError, InputError

app = typer.Typer(
    help="Data-driven variational multiscale reduced order models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    cases.run,
    cases.simulate,
    files.fit,
    files.predict,
    studies.suggest,
    apply.assimilate,
    apply.export,
    files.info,
    check.check,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ddvms-jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Shared by all commands."""


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    jax.config.update("jax_enable_x64", True)
    use_compilation_cache()
    try:
        app(prog_name="ddvms")
    except (InputError, DivergenceError, OSError, FloatingPointError, MemoryError) as error:
        message = " ".join(str(error).split()) or "Out of memory. Use less data, or lower r."
        print(f"error: {message}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
