"""How readings are fitted. They are always raw, and their weights always depend on a fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fringecal.arrays import Complex, Mask
from fringecal.config import SolverConfig
from fringecal.data.chance import chi2_is_acceptable
from fringecal.data.interface import Data
from fringecal.data.readings.residual_sums import tally_readings
from fringecal.data.readings.stored import ReadingData
from fringecal.data.readings.weighing import reweighed, tempered
from fringecal.data.residual_sums import Tally
from fringecal.progress import Progress
from fringecal.solver.covariance import Covariance
from fringecal.solver.descent.coarse_fit import coarse_fit
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.descent.reading_plates import reading_plates
from fringecal.solver.descent.strategy import FinalWeights, RoundTolerances, Strategy
from fringecal.solver.linear.choice import DENSE_ONCE, LinearSolver, is_dense, reading_solvers
from fringecal.solver.linear.readings.iterative import ReadingSolver
from fringecal.solver.start.directions import rescan_readings
from fringecal.solver.start.gains import Gains
from fringecal.solver.start.nominal import Start
from fringecal.solver.start.plate_minima import off_saddle
from fringecal.solver.start.readings import find_reading_gains
from fringecal.solver.uncertainty.readings import DenseCovariance, SketchedCovariance
from fringecal.solver.verdict.detector_order import from_alpha
from fringecal.solver.verdict.wording import listed
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

_ALPHA_SIZE = 100_000  # values of α; the next two are for each so many, or fewer
_NEARLY_THERE = 20_000.0  # in χ²; the first descent is not polished, since the weights change after it
_UNMOVED = 1000.0  # in χ²; the faint modes that are held bring back 1e-4 of a descent's gain, or less
_FEW_DESCENTS = 3  # into the plate's other minima, if the fit is poor
_IN_DOUBT = 1.0  # in χ², by which the horns' differences could move a minimum; beyond it a descent decides


class ReadingStrategy(Strategy[ReadingData]):
    """It keeps the iterative solver, whose factor outlasts a descent and then gives the uncertainties."""

    has_rough_weights = True
    follows_any_order = True
    noise_model = (
        "one level for each detector times one for each channel, "
        "which grows with the open horns and the power"
    )

    def __init__(self, options: SolverConfig, progress: Progress) -> None:
        super().__init__(options, progress)
        self._solver = ReadingSolver(progress)

    def start(self, data: ReadingData, unknowns: Unknowns, is_raw: bool) -> Start[ReadingData]:
        self.progress("finding the gains and the directions")
        model, gains, dark = find_reading_gains(data, off_saddle(Model(unknowns, {})), self.options)
        start = Start(replace(data, left_out=gains.silent | gains.inverted, dark=dark), model, gains)
        return coarse_fit(start, self.options, self.progress, ReadingStrategy)

    def linear_solvers(self, data: ReadingData, unknowns: Unknowns) -> list[LinearSolver]:
        return reading_solvers(self.options.method, unknowns, data.weights, self._solver)

    def rescanned(self, data: ReadingData, model: Model) -> Model:
        return rescan_readings(data, model, self.options)

    def other_plates(
        self, data: ReadingData, best: Descent, dof: int, descend: Callable[[Model], Descent] | None
    ) -> list[Descent]:
        """Readings have no reduced problem with each horn's own e. Where that could tell the minima apart,
        each gets a descent if those are cheap, and the likeliest do if the fit is poor.
        """
        own, *others = reading_plates(best, data.weights)
        count = _FEW_DESCENTS
        if chi2_is_acceptable(best.chi2, dof):
            count = 0 if data.is_large else len(others)
        found = [] if best.at_minimum else [Descent(own.model, best.chi2 - 1, 0, at_minimum=False)]
        for rank, (chi2, model, doubt) in enumerate(others):
            if descend and doubt > _IN_DOUBT and rank < count:
                found.append(descend(model))
            else:
                found.append(Descent(model, best.chi2 + chi2 - own.chi2, 0, at_minimum=True))
        return sorted(found, key=lambda other: other.chi2)

    def round_tolerances(self, model: Model) -> RoundTolerances:
        size = max(1.0, model.parameters.alpha.size / _ALPHA_SIZE)
        return RoundTolerances(first=_NEARLY_THERE * size, unmoved=_UNMOVED * size)

    def first_weights(self, data: ReadingData, model: Model) -> ReadingData:
        return tempered(data, model)

    def reweighed(
        self, data: ReadingData, model: Model, dof: Callable[[Data], int], is_first: bool = False
    ) -> tuple[ReadingData, Model, bool]:
        return reweighed(data, model, dof(data), is_first)

    def without_detectors(self, data: ReadingData, left_out: Mask) -> ReadingData:
        return replace(data, left_out=left_out)

    def residuals(self, data: ReadingData, model: Model) -> Tally:
        return tally_readings(data, model)

    def covariance(
        self, data: ReadingData, fitted: Model, exact_up_to: int
    ) -> Callable[[Model, Anchors], Covariance]:
        if is_dense(self.options.method, fitted.unknowns, data.weights, DENSE_ONCE):
            return lambda model, anchors: DenseCovariance(model, data.weights, anchors)
        return lambda model, anchors: SketchedCovariance(self._solver, fitted, model, data.weights, anchors)

    def final_weights(self, data: ReadingData, unknowns: Unknowns) -> FinalWeights:
        weights = data.weights
        brightest = np.full((2, weights.brightest.shape[1]), np.nan)
        brightest[weights.planes] = np.where(weights.totals > 0, weights.brightest, np.nan)
        return FinalWeights(brightest=brightest, jitter=weights.jitter)

    def hides_signal(self, data: ReadingData) -> bool:
        return data.has_gross_glitches

    def has_gross_glitches(self, data: ReadingData, is_poor: bool) -> bool:
        """An estimated noise can rise to cover them."""
        return (is_poor or data.noise is not None) and data.has_gross_glitches

    def short_baselines(self, data: ReadingData, model: Model, seen: Anchors) -> tuple[Complex, Complex]:
        return from_alpha(model, seen)

    def notes(self, data: ReadingData, gains: Gains, is_aberrated: bool) -> Iterator[str]:
        switches = {
            "Stuck open, or nearly: the switch of horn {}. Its leak is fitted.": gains.stuck_open,
            "Stuck closed, or blocked: horn {}. The beam has only what little it passes.": gains.stuck_closed,
            "Never open: horn {}. The beam is that with it closed.": gains.never_open,
        }
        for text, mask in switches.items():
            if mask is not None and mask.any():
                yield text.format(listed(np.flatnonzero(mask)))
        if data.weights.jitter > data.stated_jitter:
            yield (
                "The data contradict the tolerance source_jitter: the source's power scatters by "
                f"{data.weights.jitter:.2g} between readings. Its prior was widened."
            )
        if is_aberrated:
            yield (
                "The phases of α are far from the design's. The beam follows them. If the optics are not "
                "that aberrated, check the order and the frame of detector_position."
            )

    def notes_on_optics(self, data: ReadingData, model: Model) -> Iterator[str]:
        if data.noise is not None:
            yield (
                "Without sigma, readings cannot show whether the optics are ideal: a misfit passes for "
                "noise, and can move the focal length by many sigma."
            )
