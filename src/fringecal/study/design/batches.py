"""Cutting a grid point's realisations into jobs, around those that earlier runs have finished."""

from bisect import bisect_right
from collections.abc import Iterable

from fringecal.config import Config, GridPoint

_HEAVY = 10_000_000  # n_h² (n_q + n_p) above which one solve is a job


def batch_size(config: Config, point: GridPoint) -> int:
    return 1 if point.n_h**2 * (point.n_q + point.n_p) > _HEAVY else config.batch_size


def cut(count: int, size: int, finished: Iterable[range] = ()) -> list[range]:
    """Batches that hold each realisation below `count` once. Only a finished one can reach beyond it."""
    stops = {batch.start: batch.stop for batch in sorted(finished, key=len) if batch}
    starts = [*sorted(start for start in stops if start < count), count]
    batches, start = [], 0
    while start < count:
        stop = stops.get(start) or min(start + size, starts[bisect_right(starts, start)])
        batches.append(range(start, stop))
        start = stop
    return batches
