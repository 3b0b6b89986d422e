"""The jobs of a rule that works in batches of realisations, and their files.

A part is named `<point>/<first>-<last>.<digest>.nc`. The digest is that of its recipe, so work done with
other settings or other code is never taken for it, whatever Snakemake remembers.
"""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from fringecal.config import Config, GridPoint, Outline
from fringecal.study.design.batches import batch_size, cut
from fringecal.study.design.costs import Cost, thread_request
from fringecal.study.design.grid import grid_points, label, ladder_points, with_layout
from fringecal.study.design.lab_cases import (
    forecast_cases,
    of_full_instrument,
    simulated_cases,
    simulated_point,
)
from fringecal.study.running.recipes import Recipe, digest
from fringecal.study.running.run import Run
from fringecal.study.running.workload import Wildcards, Work


@dataclass(frozen=True)
class Series:
    """The realisations of one point. name: in place of the point's label.

    extras: what else its script is told, such as the variables to record beyond the usual ones.
    """

    point: GridPoint
    count: int
    horn_layout: Outline
    extras: tuple[str, ...] = ()
    name: str = ""


def sweep_series(config: Config) -> list[Series]:
    return [
        Series(point, count, config.instrument.horn_layout, ("image",) if point == config.base else ())
        for point, count in grid_points(config).items()
    ]


def ladder_series(config: Config) -> list[Series]:
    return [
        Series(point, rung.realisations, rung.horn_layout, ("scatter",))
        for point, rung in ladder_points(config).items()
    ]


def lab_series(config: Config) -> list[Series]:
    count, layout = config.lab.realisations, config.instrument.horn_layout
    return [
        Series(simulated_point(config, lab), count, layout, (lab.model_dump_json(), repr(hours)), name)
        for name, (lab, hours) in simulated_cases(config).items()
    ]


def forecast_series(config: Config) -> list[Series]:
    full, layout = of_full_instrument(config), config.instrument.horn_layout
    return [
        Series((full if size == "full" else config).base, 1, layout, (lab.model_dump_json(), size), name)
        for name, (lab, size) in forecast_cases(config).items()
    ]


class Parts(Work):
    """What a rule needs for the jobs of some series.

    uses: the settings that `script` reads. size: the realisations in a job, if their cost is not to decide.
    """

    def __init__(
        self,
        run: Run,
        script: str,
        folder: str,
        series: list[Series],
        uses: tuple[str, ...],
        cost: Callable[[Config, GridPoint], Cost],
        size: int | None = None,
    ) -> None:
        self.series = {one.name or label(one.point): one for one in series}
        self.counts = {name: one.count for name, one in self.series.items()}
        self.output = run.path(folder, "{point}", r"{first,\d+}-{last,\d+}.{digest,[0-9a-f]+}.nc")
        self.log = run.path("logs", folder, "{point}", "{first}-{last}.{digest}.log")
        self._run, self._folder = run, run.path(folder)
        self._size = lambda one: size or batch_size(run.config, one.point)
        self._cost_of = cache(lambda one: cost(run.config, one.point))
        self._plain = cache(
            lambda layout: run.recipe(script, uses=uses, config=with_layout(run.config, layout))
        )

    def _recipe(self, series: Series) -> Recipe:
        plain = self._plain(series.horn_layout)
        return plain | {"digest": digest(plain["digest"], series.extras)}

    def _batches(self) -> Iterator[tuple[dict[str, str], str, bool]]:
        """The wildcards and the file of each part that the series need, and whether it exists."""
        for name, series in self.series.items():
            folder, ending = os.path.join(self._folder, name), f".{self._recipe(series)['digest']}.nc"
            present = os.listdir(folder) if os.path.isdir(folder) else []
            matches = (re.fullmatch(r"(\d+)-(\d+)" + re.escape(ending), file) for file in present)
            finished = {range(int(match[1]), int(match[2]) + 1) for match in matches if match}
            for batch in cut(series.count, self._size(series), finished):
                wildcards = {"point": name, "first": str(batch[0]), "last": str(batch[-1])}
                yield wildcards, os.path.join(folder, f"{batch[0]}-{batch[-1]}{ending}"), batch in finished

    def files(self, wildcards: Any = None) -> list[str]:
        """The parts that hold every series: those that exist, and new ones for the rest."""
        return [file for _, file, _ in self._batches()]

    def jobs(self) -> list[dict[str, str]]:
        """The wildcards of each part, first those that do not exist."""
        return [wildcards for wildcards, _, _ in sorted(self._batches(), key=lambda batch: batch[2])]

    def recipe(self, wildcards: Wildcards) -> Recipe:
        return self._recipe(self.series[wildcards["point"]])

    def batch(self, wildcards: Wildcards) -> dict[str, Any]:
        series = self.series[wildcards["point"]]
        return {
            "point": series.point.model_dump(),
            "range": [int(wildcards["first"]), int(wildcards["last"]) + 1],
            "horn_layout": series.horn_layout,
            "extras": list(series.extras),
        }

    def of(self, wildcards: Wildcards) -> tuple[Cost, int]:
        count = int(wildcards["last"]) + 1 - int(wildcards["first"])
        return self._cost_of(self.series[wildcards["point"]]), count

    def threads(self, wildcards: Wildcards, attempt: int) -> int:
        """On one machine, more jobs at once use the cores better than more threads."""
        wanted = thread_request(self.of(wildcards)[0], attempt) if self._run.on_cluster else 1
        return max(self._run.config.threads, wanted)
