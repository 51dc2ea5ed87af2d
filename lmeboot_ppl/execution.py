"""Run the chunks of a long job."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Result = TypeVar("Result")

_MAX_THREADS = 8  # each holds a chunk in memory
_SECONDS_BEFORE_PROGRESS = 5


def split(count: int, most: int) -> list[range]:
    """Chunks of about equal size. They depend on no machine, so neither do results nor checkpoints."""
    pieces = -(-count // most)
    if count > most // 4:
        pieces += pieces % 2  # so that two cores finish together
    tile = max(most // 16, 1)  # compiled tiles are powers of two, and a partly filled one costs as much
    size = -(-count // (pieces * tile)) * tile
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def run_chunks(
    task: Callable[[range], Result],
    chunks: Sequence[range],
    label: str,
    progress: bool | None,
    threads: bool = True,
) -> list[Result]:
    """The task's result for each chunk. `threads=False` is for the user's own code, which may not expect them."""
    delay = _SECONDS_BEFORE_PROGRESS if progress is None else 0
    workers = min(_cores(), _MAX_THREADS, len(chunks)) if threads else 1
    results = []
    with tqdm(total=sum(map(len, chunks)), desc=label, delay=delay, disable=progress is False) as bar:
        if workers == 1:
            for chunk in chunks:
                results.append(task(chunk))
                bar.update(len(chunk))
            return results
        # Chunks already fill the cores, and BLAS threads that spin beside them slow everything down.
        with _blas().limit(limits=1, user_api="blas"), ThreadPoolExecutor(workers) as pool:
            try:
                for chunk, result in zip(chunks, pool.map(task, chunks), strict=True):
                    results.append(result)
                    bar.update(len(chunk))
            finally:
                pool.shutdown(cancel_futures=True)
    return results


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (it brings a second BLAS, which must be loaded to be limited)

    return ThreadpoolController()
