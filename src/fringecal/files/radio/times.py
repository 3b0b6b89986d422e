"""Which rows of a file of visibilities belong to one time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fringecal.arrays import Index, Real
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath

_DAY = 86400
TOLERANCE_DAYS = 1e-3 / _DAY  # pyuvdata's
_LONGER = 1.5


@dataclass(frozen=True)
class Times:
    """The distinct times, ascending."""

    of_row: Index
    spans: Real  # (time, 2): the first and the last Julian date among its rows
    seconds: Real  # (time,): the integration time of its first row
    # The order in which every baseline lists all the times, or None if they differ in dates or in order.
    listed: Index | None


def _common_order(of_row: Index, baseline: Index, count: int) -> Index | None:
    if (np.bincount(baseline) != count).any():
        return None
    orders = of_row[np.argsort(baseline, kind="stable")].reshape(-1, count)
    return orders[0] if (orders == orders[0]).all() else None


def _check_cadence(path: FilePath, uv: Any, times: Times, baseline: Index) -> None:
    """Refuse a row that covers a neighbouring time, at which other baselines stand without it."""
    dates, time = times.spans.mean(axis=1), times.of_row
    keys = baseline * len(dates) + time
    for step in (1, -1):
        other = np.clip(time + step, 0, len(dates) - 1)
        apart = abs(dates[other] - dates[time]) * _DAY
        shared = np.isin(keys + other - time, keys)
        missing = ~shared & (apart < uv.integration_time / 2)
        for row in np.flatnonzero(missing & (uv.integration_time > _LONGER * times.seconds[other])):
            raise InputError(
                f"{path} is averaged by baseline, over {times.seconds[other[row]]:g} s for some and "
                f"{uv.integration_time[row]:g} s for {uv.ant_1_array[row]}-{uv.ant_2_array[row]}; bring all "
                "to one cadence with pyuvdata's downsample_in_time"
            )
        alike = times.seconds[other] < _LONGER * uv.integration_time
        for row in np.flatnonzero(missing & alike & (np.bincount(time, shared)[time] == 0)):
            raise InputError(
                f"{path}: the baselines of one integration have times {apart[row]:.2g} s apart near JD "
                f"{uv.time_array[row]:.6f}, and only 1 ms counts as equal; give them one time with pyuvdata"
            )


def match_times(path: FilePath, uv: Any) -> Times:
    dates, place = np.unique(uv.time_array, return_inverse=True)
    starts = np.r_[True, np.diff(dates) > TOLERANCE_DAYS]
    of_row = (np.cumsum(starts) - 1)[place]
    spans = np.column_stack([dates[starts], dates[np.roll(starts, -1)]])
    baseline = np.unique(uv.baseline_array, return_inverse=True)[1]
    listed = _common_order(of_row, baseline, len(spans)) if starts.all() or len(spans) == 1 else None
    times = Times(of_row, spans, uv.integration_time[np.unique(of_row, return_index=True)[1]], listed)
    if listed is None:
        _check_cadence(path, uv, times, baseline)
    return times
