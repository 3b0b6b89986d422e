"""Refusing a study that is too large, before any job starts."""

import math

from fringecal.config import Config, GridPoint
from fringecal.errors import InputError
from fringecal.instrument.counts import data_count, direct_size
from fringecal.simulation.observing import is_stored
from fringecal.study.design.batches import batch_size
from fringecal.study.design.floor_cases import solves_per_realisation
from fringecal.study.design.grid import SIZE_VARIABLES, grid_points, label, ladder_points, target_point

MOST_POINTS = 20_000
MOST_SOLVES = 1_000_000
MOST_JOBS = 100_000
MOST_CELLS = 5_000_000  # study.nc pads every point to the base point's realisations
MOST_NUMBERS = 200_000_000  # of 8 bytes each, in any one array of a job


def _largest_array(config: Config, point: GridPoint) -> int:
    n_h, n_q, n_p = point.n_h, point.n_q, point.n_p
    sizes = [10 * n_h * (10 * n_h + 2 * n_p)]  # the coarse problem
    if point.baseline_fraction < 1:
        sizes.append(n_h**2 * n_p // 8)  # the schedule
    if config.solver.method == "direct" or point == config.base:
        sizes.append(direct_size(n_h, n_q, n_p))
    if is_stored(config, point):
        sizes.append(data_count(n_h, n_q, n_p))
    if point == config.base:  # it keeps its images, and the schemes are compared on its stored data
        sizes += [18 * n_q * n_p * grid_points(config)[point], data_count(n_h, n_q, n_p)]
    return max(sizes)


def _check(count: int, most: int, what: str, mend: str) -> None:
    if count > most:
        raise InputError(f"the study has {count:,} {what}, above the limit of {most:,}; {mend}")


def _check_layouts(config: Config, points: list[GridPoint]) -> None:
    for name, layout in config.instrument.real_layouts().items():
        if (most := max(getattr(point, name) for point in points)) > len(layout):
            raise InputError(
                f"the study goes up to {name} = {most}, but the instrument's layout has only {len(layout)}; "
                f"lower it in base, sweeps.{name}, target and ladder.rungs"
            )


def check_size(config: Config) -> None:
    config.check_for("a study")
    fewer = "use fewer realisations or grid values"
    swept = sum(len(getattr(config.sweeps, variable)) for variable in SIZE_VARIABLES)
    _check(swept * len(config.table_t_b) + len(config.sweeps.t_b), MOST_POINTS, "grid values", "use fewer")
    grid = grid_points(config)
    points = [*grid.items(), *((p, rung.realisations) for p, rung in ladder_points(config).items())]
    floors = config.floors.enabled * config.floors.realisations * solves_per_realisation(config)
    _check(
        sum(count for _, count in points) + 3 * config.scheme_realisations + floors,
        MOST_SOLVES,
        "solves",
        fewer,
    )
    _check(len(grid) * grid[config.base], MOST_CELLS, "grid points × base realisations", fewer)
    jobs = sum(math.ceil(count / batch_size(config, point)) for point, count in points)
    _check(jobs, MOST_JOBS, "jobs", f"raise batch_size, or {fewer}")
    _check_layouts(config, [*(point for point, _ in points), target_point(config, 1)])
    for point, _ in points:
        if (numbers := _largest_array(config, point)) > MOST_NUMBERS:
            raise InputError(
                f"grid point {label(point)} needs an array of {numbers:,} numbers, above the limit of "
                f"{MOST_NUMBERS:,}; lower n_h, n_q or n_p"
                + (", or raise t_b: fringes this noisy have to be stored" if is_stored(config, point) else "")
            )
