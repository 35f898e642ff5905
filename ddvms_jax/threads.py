"""Fits that are made side by side. NumPy lets other threads run during its larger algebra."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

from ddvms_jax.placement import cores, entry_point, find_devices, using

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Each fit takes up to a few hundred megabytes, and more threads would mostly wait for Python.
MOST_THREADS = 4
_threads: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def allowing(threads: int | None) -> Iterator[None]:
    """For `side_by_side`, inside this block. None is one for each core."""
    token = _threads.set(min(threads or cores(), MOST_THREADS))
    try:
        yield
    finally:
        _threads.reset(token)


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map`, in as many threads as are allowed. The work itself gets no more."""
    if (threads := min(_threads.get(), len(items))) < 2:
        yield from map(work, items)
        return
    with using(find_devices()):  # so that they inherit the caller's default device
        context = copy_context()
    context.run(_threads.set, 1)
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(lambda item: context.copy().run(entry_point(work), item), items)
