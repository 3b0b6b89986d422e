"""Sharing blocks of samples among threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

from fringecal.kernels.threads import blas_threads, one_blas_thread

T = TypeVar("T")
_MOST_THREADS = 8  # each holds a block's temporaries


def on_threads(work: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    """`work(*job)` for each job, in order, on as many threads as BLAS is allowed.

    BLAS itself gets one meanwhile: most of the work is elementwise, and its matrices are small.
    """
    threads = min(_MOST_THREADS, blas_threads())
    if threads == 1:
        yield from (work(*job) for job in jobs)
        return
    waiting: deque[Future[T]] = deque()
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        for job in jobs:
            waiting.append(pool.submit(copy_context().run, work, *job))  # the context holds numpy's errstate
            if len(waiting) > threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
