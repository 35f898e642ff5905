"""Keep Ctrl-C from being lost in a library that calls back into Python."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any


@contextmanager
def keep_interrupts() -> Iterator[None]:
    """Whatever a signal's handler raises in this block also ends it.

    In one of h5py's callbacks or destructors, it would be dropped, or become another error.
    """
    raised: list[BaseException] = []

    def note(handler: Callable[..., Any], *arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            raised.append(error)
            raise

    # Python runs handlers only in the main thread.
    is_main = threading.current_thread() is threading.main_thread()
    numbers = signal.valid_signals() if is_main else set()
    handlers = {number: x for number in numbers if callable(x := signal.getsignal(number))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, partial(note, handler))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if raised:
            raise raised[0] from None
