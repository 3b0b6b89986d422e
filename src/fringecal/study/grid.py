"""Which grid points a study has, how their realisations are seeded, and how they are cut into jobs."""

import hashlib
from dataclasses import dataclass

from fringecal.config import Config, GridPoint, Outline, Rung
from fringecal.errors import InputError

_HEAVY = 10_000_000  # n_h² (n_q + n_p) above which one solve is a job
SIZE_VARIABLES = ("n_h", "n_q", "n_p", "baseline_fraction")
VARIABLES = (*SIZE_VARIABLES, "t_b")


def label(point: GridPoint) -> str:
    """A name that holds the point's exact values."""
    values = (repr(getattr(point, variable)).removesuffix(".0") for variable in VARIABLES)
    return "nh{}_nq{}_np{}_f{}_tb{}".format(*values)


def derive_seed(*parts: object) -> int:
    """A 63-bit seed that depends on the parts' text and on nothing else."""
    digest = hashlib.sha256("/".join(map(str, parts)).encode()).digest()
    return int.from_bytes(digest[:8]) >> 1


def sweep(config: Config, variable: str, t_b: float) -> list[GridPoint]:
    """The base point at the time t_b, with one variable taking each of its swept values."""
    values = getattr(config.sweeps, variable)
    return [config.base.model_copy(update={"t_b": t_b} | {variable: value}) for value in values]


def grid_points(config: Config) -> dict[GridPoint, int]:
    """Every distinct point, the base point first, with its number of realisations."""
    points = [config.base, *sweep(config, "t_b", config.base.t_b)]
    for t_b in config.table_t_b:
        for variable in SIZE_VARIABLES:
            points += sweep(config, variable, t_b)
    counts = dict.fromkeys(points, config.realisations)
    counts[config.base] = max(config.realisations, config.base_realisations)
    return counts


def target_point(config: Config, t_b: float) -> GridPoint:
    return GridPoint(**config.target.model_dump(exclude={"horn_layout"}), t_b=t_b)


def ladder_points(config: Config) -> dict[GridPoint, Rung]:
    """The rungs at the first of the tables' times, and then the target at each; none unless enabled."""
    if not config.ladder.enabled:
        return {}
    top = Rung(**config.target.model_dump(), realisations=config.ladder.target_realisations)
    points = {}
    for number, rung in enumerate(config.ladder.rungs):
        point = GridPoint(**rung.model_dump(include=set(SIZE_VARIABLES)), t_b=config.table_t_b[0])
        if point in points or point == target_point(config, point.t_b):
            raise InputError(
                f"ladder.rungs[{number}] has the size of an earlier rung or of the target; drop it"
            )
        points[point] = rung
    return points | {target_point(config, t_b): top for t_b in config.table_t_b}


def with_layout(config: Config, horn_layout: Outline) -> Config:
    return config.model_copy(
        update={"instrument": config.instrument.model_copy(update={"horn_layout": horn_layout})}
    )


@dataclass(frozen=True)
class Batch:
    """The realisations of one job. `extras` are the variables that it records beyond the usual ones."""

    point: GridPoint
    realisations: range
    horn_layout: Outline
    extras: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"{label(self.point)}/{self.realisations.start}-{self.realisations.stop - 1}"


def _cut(config: Config, point: GridPoint, count: int) -> list[range]:
    size = 1 if point.n_h**2 * (point.n_q + point.n_p) > _HEAVY else config.batch_size
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def batches(config: Config) -> list[Batch]:
    return [
        Batch(point, numbers, config.instrument.horn_layout, ("image",) if point == config.base else ())
        for point, count in grid_points(config).items()
        for numbers in _cut(config, point, count)
    ]


def ladder_batches(config: Config) -> list[Batch]:
    return [
        Batch(point, numbers, rung.horn_layout, ("scatter",))
        for point, rung in ladder_points(config).items()
        for numbers in _cut(config, point, rung.realisations)
    ]
