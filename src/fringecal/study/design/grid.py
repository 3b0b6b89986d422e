"""Which grid points a study has, and how their realisations are seeded."""

import hashlib

from fringecal.config import Config, GridPoint, Outline, Rung
from fringecal.errors import InputError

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
