"""How fringes are fitted, stored or not. Only stored ones can be raw, or have weights that change."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fringecal.arrays import Complex, Mask, ratio
from fringecal.data.interface import Data, FringeData
from fringecal.data.residual_sums import CHI2, COUNT, SIGNAL, Tally, tally
from fringecal.data.stored import StoredData
from fringecal.data.weighing import has_gross_glitches, reweighed, smeared_as
from fringecal.instrument.images import FringeImages
from fringecal.solver.covariance import Covariance
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.descent.plate_search import likeliest_plate, other_plates
from fringecal.solver.descent.strategy import FinalWeights, RoundTolerances, Strategy
from fringecal.solver.linear.choice import LinearSolver, linear_solvers, matrix_size
from fringecal.solver.start.nominal import Start, find_start, rescanned
from fringecal.solver.start.pointing_scan import scan_pointings
from fringecal.solver.uncertainty.estimated import EstimatedCovariance
from fringecal.solver.uncertainty.exact import ExactCovariance
from fringecal.solver.verdict.detector_order import from_fringes
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

_UNMOVED = 1.0  # χ² that a descent gains, below which the smearing is as good as that of its end
_DETECTED = 50.0  # (signal/noise)² that the scan does not find in noise


class FringeStrategy(Strategy[FringeData]):
    has_rough_weights = False
    follows_any_order = False
    noise_model = "one level for each detector times one for each channel"

    def start(self, data: FringeData, unknowns: Unknowns, is_raw: bool) -> Start[FringeData]:
        return find_start(data, unknowns, self.options, is_raw, self.progress)

    def near_deepest_plate(
        self, data: FringeData, model: Model, rough_fit: Callable[[], Descent]
    ) -> tuple[FringeData, Model]:
        """The plate's long bent valleys are far cheaper on its own problem."""
        model = likeliest_plate(rough_fit(), data.weights)
        if data.holds_optics:
            data = smeared_as(_stored(data), model.setup, model.parameters)
        return data, model

    def linear_solvers(self, data: FringeData, unknowns: Unknowns) -> list[LinearSolver]:
        return linear_solvers(self.options.method, data.weights, len(data.setup.instrument.detector_position))

    def rescanned(self, data: FringeData, model: Model) -> Model:
        return scan_pointings(data, model, self.options, gain_error=0.0)

    def other_plates(
        self, data: FringeData, best: Descent, dof: int, descend: Callable[[Model], Descent] | None
    ) -> list[Descent]:
        return other_plates(best, data.weights, dof, self.options.max_iterations)

    def round_tolerances(self, model: Model) -> RoundTolerances:
        return RoundTolerances(first=0.0, unmoved=_UNMOVED)

    def reweighed(
        self, data: FringeData, model: Model, dof: Callable[[Data], int], is_first: bool = False
    ) -> tuple[FringeData, Model, bool]:
        data, settled = reweighed(_stored(data), model.setup, model.parameters, dof)
        return data, model, settled

    def without_detectors(self, data: FringeData, left_out: Mask) -> FringeData:
        n_h = len(data.setup.instrument.horn_position)
        return replace(_stored(data), left_out=np.repeat(left_out[:, None], n_h, axis=1))

    def residuals(self, data: FringeData, model: Model) -> Tally:
        return tally(_stored(data), model.factors)

    def restart(
        self, start: Start[FringeData], data: FringeData, residuals: Tally
    ) -> Start[FringeData] | None:
        """Without the pointings in which the fit finds no fringe, while it is plain in most."""
        count, chi2, signal = residuals.by_pointing[[COUNT, CHI2, SIGNAL]]
        detected = ratio(signal, np.maximum(ratio(chi2, count), 1))
        dark = (count > 0) & (detected < _DETECTED) & (np.median(detected[count > 0]) > 20 * _DETECTED)
        if not dark.any():
            return None
        data = replace(_stored(data), dark=dark if data.dark is None else data.dark | dark)
        return rescanned(replace(start, data=data), self.options)

    def covariance(
        self, data: FringeData, fitted: Model, exact_up_to: int
    ) -> Callable[[Model, Anchors], Covariance]:
        size, method = matrix_size(data.weights, fitted.parameters.alpha.shape[-1]), self.options.method
        is_estimated = size > exact_up_to if method == "auto" else method == "iterative"
        kind = EstimatedCovariance if is_estimated else ExactCovariance
        return lambda model, anchors: kind(model, data.weights, anchors)

    def final_weights(self, data: FringeData, unknowns: Unknowns) -> FinalWeights:
        return FinalWeights(weights=None if unknowns.is_tied else replace(data.weights, blocks=None))

    def has_gross_glitches(self, data: FringeData, is_poor: bool) -> bool:
        return is_poor and has_gross_glitches(_stored(data))

    def short_baselines(self, data: FringeData, model: Model, seen: Anchors) -> tuple[Complex, Complex]:
        return from_fringes(_stored(data))

    def notes_on_optics(self, data: FringeData, model: Model) -> Iterator[str]:
        images, given = _stored(data).observation, model.unknowns.given
        if not isinstance(images, FringeImages):
            return
        if math.isinf(given.source_distance):
            middle = given.instrument.horn_position[[images.horn_i, images.horn_j]].mean(axis=0)
            parallax = np.degrees(np.linalg.norm(middle, axis=1).max() / 11.4)
            yield (
                "The source was taken to be in the far field. From 11.4 m, as in QUBIC's laboratory, these "
                f"baselines would see it up to {parallax:.2g}° "
                "from its direction, and the fit may not show that. Give --source-distance-m if it was near."
            )
        if not (images.has_known_face or given.instrument.detector_width):
            yield "The detectors were taken as points, which fits the data better than QUBIC's faces do."


def _stored(data: FringeData) -> StoredData:
    assert isinstance(data, StoredData)
    return data
