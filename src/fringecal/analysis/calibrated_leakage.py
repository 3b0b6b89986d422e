"""The leakage of a calibrated instrument: what it would be without the calibration, and what remains.

Without it, the fitted instrument is mapped with the nominal one. With it, each draw of the solution's errors
is mapped with the fitted one.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from fringecal.analysis.beam import Calibration
from fringecal.analysis.demodulation import Demodulation
from fringecal.analysis.leakage import Maps, View, moments, smearing, term_values
from fringecal.analysis.multipoles import Multipoles
from fringecal.analysis.spectra import SOURCES, linear_shares, quadratic_shares
from fringecal.arrays import Array, Mask, Real
from fringecal.unknowns.model import Model

_MOST_VALUES = 600_000  # detectors × directions × tones; more detectors give way to stand-ins
_FEW = 6  # stand-ins for the draws, whose errors are small enough to be averaged before they act
_FELT = 1e-4  # in Δ, for a unit step in a free direction


class Leakage(NamedTuple):
    """By way of demodulating, on the first axis.

    delta: (way, 3, 3), over the whole beam. terms: (way, 4), its `term_values`.
    spectra: (way, spectrum, source, l), ΔC_l^EE and ΔC_l^BB from each of `SOURCES`.
    """

    delta: Real
    terms: Real
    spectra: Real


class Mapmaker:
    """Maps made with one model, through at most `count` stand-ins. seen: the α that have data."""

    def __init__(
        self,
        model: Model,
        seen: Mask,
        planes: slice,
        sky: Multipoles,
        ways: Mapping[str, Demodulation],
        count: int,
    ) -> None:
        self._sky, self._ways = sky, list(ways.values())
        self._view = View(
            model.setup.instrument, model.parameters.alpha * seen, sky.directions, count, planes
        )
        self._products = self._products_of(model)
        modes = sky.transform(self._products)
        self._conjugate = modes.conj()
        grams = moments(self._products, self._products), self._conjugate @ modes.mT
        self._maps = [[Maps(gram, mix) for gram in grams] for mix in self._mixes(model)]
        # A mode counts as much as it is measured: by the inverse of the noise in its Q and U.
        self._weights = [1 / abs(maps.inverse[:, [1, 2], [1, 2]].sum(axis=1)) for _, maps in self._maps]

    def _products_of(self, model: Model) -> Real:
        return np.concatenate(list(self._view.products(model.setup.instrument, model.parameters)), axis=-1)

    def _mixes(self, model: Model) -> list[Real]:
        return [way.mix(model.setup.modulation, model.parameters.hwp_jones) for way in self._ways]

    def errors(self, truth: Model) -> tuple[Array, Array]:
        """Δ over I, Q and U for the whole beam, (way, 3, 3), and over T, E and B, (way, mode, 3, 3)."""
        change, turn = self._products_of(truth) - self._products, self._sky.rotation
        crosses = moments(self._products, change), self._conjugate @ self._sky.transform(change).mT
        whole, by_mode = (
            np.array(
                [maps[k].error(cross, mix) for maps, mix in zip(self._maps, self._mixes(truth), strict=True)]
            )
            for k, cross in enumerate(crosses)
        )
        return whole, turn @ by_mode @ turn.mT

    def means(self, values: Real) -> Real:
        """From (way, mode, ...) to (way, ..., l)."""
        return np.array([self._sky.means(*pair) for pair in zip(values, self._weights, strict=True)])


def leakage_between(
    calibration: Calibration,
    truth: Model,
    model: Model,
    sky: Multipoles,
    ways: Mapping[str, Demodulation],
    cl: Real,
) -> Leakage:
    """Of one instrument that is mapped with another, to all orders. cl: (source, l), the sky's spectra."""
    tones = len(smearing(model.setup.instrument, sky.directions)[1].weights)
    count = max(_FEW, _MOST_VALUES // (tones * max(len(sky.directions), len(sky.rotation))))
    mapmaker = Mapmaker(model, calibration.seen, calibration.planes, sky, ways, count)
    whole, by_mode = mapmaker.errors(truth)
    shares = mapmaker.means(quadratic_shares(by_mode) + linear_shares(by_mode))
    return Leakage(whole, term_values(whole), shares * cl)


def expected_leakage(
    calibration: Calibration,
    sky: Multipoles,
    ways: Mapping[str, Demodulation],
    cl: Real,
    progress: Callable[[str, float], None] = lambda *_: None,
) -> Leakage:
    """What the solution's uncertainty leaves: infinite where a free direction changes it.

    Δ and its terms are rms values. A spectrum is the mean of what is of second order in Δ, and the rms of
    what is of first order, which has either sign. As in Eq. 47, the square of Δ_EE or Δ_BB is left out.
    """
    shapes = (len(ways), 3, 3), (len(ways), 4), *[(len(ways), 2, len(SOURCES), len(sky.l))] * 2
    if (draws := calibration.draws) is None:
        return Leakage(*(np.full(shape, np.inf) for shape in shapes[:3]))
    mapmaker = Mapmaker(calibration.model, calibration.seen, calibration.planes, sky, ways, _FEW)
    sums = [np.zeros(shape) for shape in shapes]
    for number, (truth, weight, size) in enumerate(draws.models(calibration.model), 1):
        whole, by_mode = (error / size for error in mapmaker.errors(truth))
        linear = mapmaker.means(linear_shares(by_mode))
        quadratic = mapmaker.means(quadratic_shares(by_mode * (1 - np.eye(3))))
        for total, square in zip(
            sums, (whole**2, term_values(whole) ** 2, linear**2, quadratic), strict=True
        ):
            total += np.where(abs(square) > _FELT**2, np.inf, 0) if math.isinf(weight) else weight * square
        if number % 10 == 0:
            count = len(draws.weight)
            progress(f"the leakage that remains: draw {number} of {count}", number / count)
    delta, terms, linear = map(np.sqrt, sums[:3])
    return Leakage(delta, terms, linear * abs(cl) + sums[3] * np.where(np.isinf(sums[3]), 1, cl))
