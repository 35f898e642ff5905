"""Progress bars for terminals and notebooks."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:  # a script whose output goes to a file need not load these
    from rich.console import Console
    from rich.progress import Progress

Item = TypeVar("Item")

_silenced: ContextVar[bool] = ContextVar("silenced", default=False)
_display: ContextVar["Progress | None"] = ContextVar("display", default=None)
_REFRESH_SECONDS = 0.2


@contextmanager
def quiet(silence: bool = True) -> Iterator[None]:
    """Show no progress inside this block. DDVMS_QUIET=1 does the same for a whole process."""
    token = _silenced.set(silence or _silenced.get())
    try:
        yield
    finally:
        _silenced.reset(token)


@contextmanager
def progress_bar(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. Nested bars share one display."""
    console = _console()
    if console and console.is_jupyter:
        yield from _notebook_bar(label, total)
    elif console and console.is_terminal:
        yield from _terminal_bar(console, label, total)
    else:
        yield lambda _: None


def counted(label: str, items: Sequence[Item]) -> Iterator[Item]:
    """The items, with a bar. It goes when the loop ends, however that happens."""
    with progress_bar(label, len(items)) as advance:
        for item in items:
            yield item
            advance(1)


def _console() -> "Console | None":
    """None if progress is silenced, or if nobody can be watching."""
    if _silenced.get() or os.environ.get("DDVMS_QUIET", "0") not in ("", "0"):
        return None
    forced = "FORCE_COLOR" in os.environ or "TTY_COMPATIBLE" in os.environ
    if not (forced or "IPython" in sys.modules or getattr(sys.stderr, "isatty", bool)()):
        return None
    from rich.console import Console

    return Console(stderr=True)


def _terminal_bar(
    console: "Console", label: str, total: float | None
) -> Iterator[Callable[[float], None]]:
    from rich.markup import escape
    from rich.progress import Progress

    outer = _display.get()
    display = outer or Progress(console=console, transient=True, redirect_stdout=False)
    token = _display.set(display)
    task = display.add_task(escape(label), total=total)
    display.start()
    try:
        yield lambda amount: display.advance(task, amount)
    finally:
        display.remove_task(task)
        _display.reset(token)
        if outer is None:
            display.stop()


def _notebook_bar(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    # rich needs ipywidgets for this. A display handle works in every notebook.
    from IPython.display import display

    handle = None
    done, shown = 0.0, time.monotonic()

    def advance(amount: float) -> None:
        nonlocal handle, done, shown
        done += amount
        if time.monotonic() - shown < _REFRESH_SECONDS:
            return
        shown = time.monotonic()
        text = f"{label}: {min(done / total, 1):.0%}" if total else f"{label}: {done:,.0f}"
        if handle is None:
            handle = display({"text/plain": text}, raw=True, display_id=True)
        else:
            handle.update({"text/plain": text}, raw=True)

    try:
        yield advance
    finally:
        if handle is not None:
            handle.update({"text/plain": ""}, raw=True)
