"""How many threads a chunk may use."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Chunks already fill the cores, and BLAS rounds differently with another number of threads.

    Mostly the limit is the whole process's, so the last thread to leave lifts it. Some builds of BLAS
    have one for each thread instead.
    """
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_blas().limit(limits=1))
        _holders += 1
    try:
        limited = all(library.num_threads == 1 for library in _blas().lib_controllers)
        with nullcontext() if limited else _blas().limit(limits=1):
            yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it brings a second BLAS, which must be loaded to be limited)

    return ThreadpoolController().select(user_api="blas")
