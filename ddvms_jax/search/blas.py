"""Idle BLAS threads spin, on the cores that the kernel needs. Small algebra can do without them."""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

_SMALL_R = 20
#: In multiplications. One thread is through so many sooner than idle ones stop spinning.
_SMALL_POD = 1e9

# The limit is the whole process's, and threadpoolctl lets only the thread that set it lift it.
_owner = threading.Lock()


def quiet_blas(r: int) -> AbstractContextManager[None]:
    return _one_thread(r <= _SMALL_R)


def quiet_pod(snapshots: int, unknowns: int) -> AbstractContextManager[None]:
    return _one_thread(snapshots * unknowns * min(snapshots, unknowns) <= _SMALL_POD)


@contextmanager
def _one_thread(wanted: bool) -> Iterator[None]:
    if not wanted or not _owner.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _owner.release()


@cache
def _blas() -> Any:
    # Its import sets a variable for OpenMP, which the user's child processes would inherit.
    was_set = "KMP_DUPLICATE_LIB_OK" in os.environ
    from threadpoolctl import ThreadpoolController

    if not was_set:
        os.environ.pop("KMP_DUPLICATE_LIB_OK", None)
    return ThreadpoolController().select(user_api="blas")
