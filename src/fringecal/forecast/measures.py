"""What a forecast is of: the classes of Table 2, the terms of the leakage and the beam.

To first order each is the root of a sum of squares, of some linear functions of the unknowns' errors. Those
functions are its *rows*. They belong to the instrument, and so serve every campaign.

Detectors share no unknown but through the instrument, so a few that are weighted up stand in for them all.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fringecal.analysis.beam_error import beam_slopes, mixing
from fringecal.analysis.comparison import quantities_of, read_anchors, term_gradients
from fringecal.analysis.residuals import PARAMETERS, class_numbers
from fringecal.analysis.stand_ins import representatives, stand_in_count
from fringecal.arrays import Real, as_complex, as_real, blocks, shares
from fringecal.config import Config
from fringecal.errors import InputError
from fringecal.forecast.sources import uncertain_unknowns
from fringecal.instrument.layouts import centre_outwards
from fringecal.instrument.measurement import Parameters
from fringecal.simulation.systematics import draw_setup, draw_truth
from fringecal.unknowns.gain_split import GainSplit
from fringecal.unknowns.gauge import fix_gauge
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model
from fringecal.unknowns.step import Step

_MOST_HORNS = 1000
_CLASS_ROWS = 512
_MOST_ALPHA = 1024  # real numbers of α in a forecast of readings, whose matrix is dense
_IN_CLASSES = ("horn_position", "horn_jones", "hwp_jones")


def measures_of(config: Config) -> tuple[str, ...]:
    return (*quantities_of(config), "beam")


def check_forecastable(config: Config, of_readings: bool) -> None:
    """Raises InputError."""
    if config.base.n_h > (most := _MOST_HORNS // 2 if of_readings else _MOST_HORNS):
        raise InputError(
            f"base.n_h is {config.base.n_h}, above the limit of {most} horns for a forecast of "
            + ("readings" if of_readings else "fringes")
        )


def detector_count(config: Config, of_readings: bool, n_h: int) -> int:
    """How many stand in for all."""
    count, planes = stand_in_count(config.base.n_q), len(range(2)[config.instrument.read_planes])
    return min(count, max(4 // planes, _MOST_ALPHA // (2 * n_h * planes))) if of_readings else count


class Rows(NamedTuple):
    """alpha: (row, ·), by the real numbers of δα/α in the order (plane that is read, detector, horn).

    rest: by the names of other kinds, (row, that kind's numbers of `Step.rest`).
    single: like `alpha`, for a measure that is taken detector by detector and so keeps each one's own noise.
    """

    alpha: Real
    rest: dict[str, Real]
    single: Real | None = None

    def over(self, unknowns: Unknowns) -> Real:
        """`rest` as (row, `Step.rest`)."""
        rows = np.zeros((len(self.alpha), unknowns.size))
        for name in self.rest.keys() & unknowns.spans.keys():
            rows[:, unknowns.spans[name]] = self.rest[name]
        return rows


class Measures:
    """For the config's instrument, or for its `horns` central horns with the noise of the whole.

    model: one drawn instrument with the detectors that stand in, and no pointings yet. weight: of each.
    """

    def __init__(
        self, config: Config, of_readings: bool, horns: int | None = None, seed: int | None = None
    ) -> None:
        # Equal beams and a perfect plate are special points, where a fit can measure less than in practice.
        self.config, rng = config, np.random.default_rng(config.seed if seed is None else seed)
        setup = draw_setup(config, config.base, rng)
        kept = np.sort(centre_outwards(setup.instrument.horn_position)[:horns])
        instrument, self._planes = setup.instrument.of_horns(kept), config.instrument.read_planes
        setup = replace(setup, instrument=instrument, pointing_direction=np.zeros((0, 2)), source_angle=None)
        exact = dict.fromkeys(("detector_gain", "secondary_beam", "horn_position_m"), 0.0)
        built = fix_gauge(instrument, draw_truth(setup, config.errors.model_copy(update=exact), rng))
        values = {name: value for name, value in vars(built).items() if name != "pointing_direction"}
        self.detectors = representatives(instrument, detector_count(config, of_readings, len(kept)))
        self._whole = Model(uncertain_unknowns(config, setup, of_readings=False), values)
        self.model = self._whole.of_detectors(self.detectors)
        self.horns, self.weight = instrument.horn_position, config.base.n_q / len(self.detectors)

    def rows(self, name: str, unknowns: Unknowns) -> Rows:
        """unknowns: those of a campaign."""
        if name == "beam":
            return self._beam
        if name == "pointing":
            return self._pointing(unknowns)
        return (self._classes if name in PARAMETERS else self._terms)[name]

    def _of_gradients(self, unknowns: Unknowns, gradients: Step) -> Rows:
        alpha = as_real(gradients.alpha[:, self._planes].mT).reshape(len(gradients.rest), -1)
        kept = (kind.name for kind in unknowns.fitted if kind.is_on_sky)
        return Rows(alpha, {name: gradients.rest[:, unknowns.spans[name]] for name in kept})

    @cached_property
    def _beam(self) -> Rows:
        rows = self._of_gradients(*beam_slopes(self.model, self._planes))
        return rows._replace(single=rows.alpha)

    @cached_property
    def _terms(self) -> dict[str, Rows]:
        """They need every detector's view of the sky. The few take on the sum, and keep their differences."""
        share, unknowns, terms = shares(abs(self.model.parameters.alpha) ** 4, 2), self.model.unknowns, {}
        names = quantities_of(self.config)[len(PARAMETERS) :]
        for name, gradient in zip(names, term_gradients(self.config, self._whole), strict=True):
            own = self.weight * gradient["alpha"][..., self.detectors]
            missing = (gradient["alpha"].sum(axis=2) - own.sum(axis=2))[..., None]
            step = unknowns.step(gradient | {"alpha": own + share * missing})
            terms[name] = self._of_gradients(unknowns, Step(step.alpha[None], step.rest[None]))
        return terms

    def _pointing(self, unknowns: Unknowns) -> Rows:
        """The mount's errors count, as they do in a solution's pointings."""
        directions = unknowns.given.pointing_direction
        rest = {
            "pointing_direction": np.eye(directions.size),
            "pointing_zero": np.tile(np.eye(2), (len(directions), 1)),
            "pointing_scale": np.einsum("ab,pc->pabc", np.eye(2), directions).reshape(-1, 4),
        }
        scale = math.degrees(directions.size**-0.5)
        alpha = np.zeros((directions.size, 2 * self.model.parameters.alpha[self._planes].size))
        return Rows(alpha, {name: scale * rows for name, rows in rest.items()})

    @cached_property
    def _classes(self) -> dict[str, Rows]:
        """Each number of the unknowns is changed in turn, and taken through the convention that defines g."""
        model, unknowns, planes = self.model, self.model.unknowns, self._planes
        alpha, spans = model.parameters.alpha, [unknowns.spans[name] for name in _IN_CLASSES]
        split = GainSplit(model.all_values, unknowns.given.instrument, read_anchors(self.config, unknowns))
        places, local = np.concatenate([np.r_[span] for span in spans]), 2 * alpha[planes].size
        mixes = [
            mixing(_CLASS_ROWS, one.size, np.random.default_rng(0)) / math.sqrt(one.size or 1)
            for one in class_numbers(model.parameters, planes)
        ]
        columns: dict[str, list[Real]] = {}
        for some in blocks(local + len(places), alpha.size, 2**20):
            unit = np.eye(count := some.stop - some.start, local + len(places), some.start)
            step = Step(np.zeros((count, *alpha.shape), complex), np.zeros((count, unknowns.size)))
            step.alpha[:, planes] = as_complex(unit[:, :local]).reshape(count, -1, *alpha.shape[:0:-1]).mT
            step.rest[:, places] = unit[:, local:]
            position, jones, plate = (unknowns.view(step, name) for name in _IN_CLASSES)
            relative, jones = split.project(step.alpha, position, jones)
            changes = class_numbers(
                Parameters(relative * alpha, position, position[:, :0], jones, plate), planes
            )
            single = as_real((split.without_phase(step.alpha) * alpha)[:, planes])
            for name, mix, change in zip(
                (*PARAMETERS, "single"), (*mixes, mixes[0]), (*changes, single), strict=True
            ):
                if name != "pointing":
                    columns.setdefault(name, []).append(mix @ change.reshape(count, -1).T)
        whole = {name: np.hstack(parts) for name, parts in columns.items()}
        ends = local + np.cumsum([0, *(span.stop - span.start for span in spans[:-1])])
        own, classes = whole.pop("single")[:, :local], {}
        for name, matrix in whole.items():
            first, *others = np.split(matrix, ends, axis=1)
            classes[name] = Rows(
                first, dict(zip(_IN_CLASSES, others, strict=True)), own if name == "alpha" else None
            )
        return classes
