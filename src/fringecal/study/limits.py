"""Refusing a study that is too large, before any job starts."""

from fringecal.config import Config
from fringecal.errors import InputError
from fringecal.instrument.counts import baseline_count
from fringecal.study.grid import grid_points, label

MOST_SOLVES = 1_000_000
MOST_NUMBERS = 200_000_000  # in the fringes of one realisation, and in its normal equations


def check_size(config: Config) -> None:
    points = grid_points(config)
    if (solves := sum(points.values())) > MOST_SOLVES:
        raise InputError(
            f"the study has {solves:,} solves, above the limit of {MOST_SOLVES:,}; "
            "use fewer realisations or grid values"
        )
    for point in points:
        fringes = 10 * baseline_count(point.n_h) * point.n_q * point.n_p
        rest = 10 * point.n_h + 2 * point.n_p
        if (numbers := max(fringes, (4 * point.n_h * point.n_q + rest) * rest)) > MOST_NUMBERS:
            raise InputError(
                f"grid point {label(point)} needs arrays of {numbers:,} numbers, above the limit of "
                f"{MOST_NUMBERS:,}; lower n_h, n_q or n_p"
            )
