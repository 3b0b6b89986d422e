"""Sharing blocks of samples among threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_MOST_THREADS = 8  # each holds a block's temporaries


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def on_threads(work: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    """`work(*job)` for each job, in order, on as many threads as BLAS is allowed.

    BLAS itself gets one meanwhile: most of the work is elementwise, and its matrices are small.
    """
    threads = min([_MOST_THREADS] + [library["num_threads"] for library in _blas().info()])
    if threads == 1:
        yield from (work(*job) for job in jobs)
        return
    waiting: deque[Future[T]] = deque()
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        for job in jobs:
            waiting.append(pool.submit(copy_context().run, work, *job))  # the context holds numpy's errstate
            if len(waiting) > threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
