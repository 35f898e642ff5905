"""Idle BLAS threads spin, on the cores that the kernel needs. Small algebra can do without them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_SMALL_R = 20

# The limit is the whole process's, and threadpoolctl lets only the thread that set it lift it.
_owner = threading.Lock()


@contextmanager
def quiet_blas(r: int) -> Iterator[None]:
    if r > _SMALL_R or not _owner.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _owner.release()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
