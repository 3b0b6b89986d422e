"""How many threads the matrix products use."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before they are looked for)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_LANES = 16  # each has its own sums, of 150 MB for the full instrument


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    return max((library["num_threads"] for library in _libraries().info()), default=1)


class _SharedLimit:
    """The limit is the whole process's. The first thread to want it sets it, and the last one lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._lift = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._lift.enter_context(_libraries().limit(limits=1))
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._lift.close()


_LIMIT = _SharedLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For threads of our own, and for small products: numpy's and scipy's idle threads fight for cores."""
    with _LIMIT:
        yield


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """On as many threads as BLAS would use, so that the work between its products is shared too."""
    if (threads := min(blas_threads(), len(items))) < 2:
        return list(map(work, items))
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        # Each gets a copy of the context, which holds numpy's handling of overflows.
        return [task.result() for task in [pool.submit(copy_context().run, work, item) for item in items]]


def in_lanes(work: Callable[[slice], Result], is_worthwhile: bool) -> list[Result]:
    """Each thread takes the slice of some list that it is given, which is every nth item."""
    count = min(blas_threads(), _MOST_LANES) if is_worthwhile else 1
    return side_by_side(work, [slice(lane, None, count) for lane in range(count)])
