"""Which grid points a study has, how their realisations are seeded, and how they are cut into jobs."""

import hashlib
from dataclasses import dataclass

from fringecal.config import Config, GridPoint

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


@dataclass(frozen=True)
class Batch:
    """The realisations of one job."""

    point: GridPoint
    realisations: range

    @property
    def name(self) -> str:
        return f"{label(self.point)}/{self.realisations.start}-{self.realisations.stop - 1}"


def batches(config: Config) -> list[Batch]:
    return [
        Batch(point, range(start, min(start + config.batch_size, count)))
        for point, count in grid_points(config).items()
        for start in range(0, count, config.batch_size)
    ]
