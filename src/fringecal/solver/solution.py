"""The result of a self-calibration."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fringecal.arrays import Array, Real
from fringecal.config import SolverConfig
from fringecal.config.tolerances import TolerancesConfig
from fringecal.data.residual_sums import Tally
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.kernels.weights import Weights
from fringecal.solver.covariance import Covariance
from fringecal.solver.optics.aberrations import nearest_optics
from fringecal.solver.optics.equations import TiedCovariance
from fringecal.solver.uncertainty.draws import ErrorDraws
from fringecal.solver.uncertainty.pooled import PooledCovariance
from fringecal.solver.verdict.assumptions import held_line, lab_line
from fringecal.solver.verdict.findings import Status
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.gauge import conventions
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model, parameters_of

_TIED = (
    "alpha is that of ideal optics times a gain for each detector, and g is zero; any baseline powers that "
    "share gains have a geometric mean of 1"
)


@dataclass(frozen=True)
class Solution:
    """`model` and `sigmas` are in the gauge that `gauge` describes, whose means run over `anchors`.

    sigmas: by name, the Cramér–Rao uncertainty of each value, infinite where nothing constrains it. A complex
    entry holds the σ of the real part in its real part, and likewise the imaginary.
    advice: what the status means, or its likely cause. notes: what else a user should know.
    noise: (plane, channel, detector), the σ of a datum, where it had to be estimated.
    seen: all that has data. stated: the unknowns before any prior was widened.
    weights: those of fringes with a free α, as a product. For readings, brightest: (plane, detector), the
    P_max of κ, and jitter: the prior of each one's source power, as it was in the end.
    """

    status: Status
    chi2: float
    dof: int
    iterations: int
    advice: str
    notes: tuple[str, ...]
    model: Model = field(repr=False)
    sigmas: dict[str, Array] = field(repr=False)
    covariance: Covariance | None = field(repr=False)
    anchors: Anchors = field(repr=False)
    noise: Real | None = field(repr=False)
    tally: Tally | None = field(repr=False)
    options: SolverConfig = field(repr=False)
    seen: Anchors = field(repr=False)
    stated: Unknowns = field(repr=False)
    weights: Weights | None = field(repr=False)
    rivals: tuple[tuple[float, Model], ...] = field(repr=False)
    brightest: Real | None = field(default=None, repr=False)
    jitter: float | None = field(default=None, repr=False)
    tolerances: TolerancesConfig = field(default_factory=lambda: TolerancesConfig(preset="paper"), repr=False)
    names: dict[str, list[str]] = field(default_factory=dict, repr=False)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def parameters(self) -> Parameters:
        return self.model.parameters

    @property
    def sigma(self) -> Parameters:
        return parameters_of(self.sigmas)

    @property
    def setup(self) -> Setup:
        """The observation's, with whatever was fitted of it."""
        return self.model.setup

    @property
    def further(self) -> dict[str, Array]:
        """What was fitted beyond Eq. 36, and its σ, under the names of the solution file."""
        further: dict[str, Array] = {}
        for name, sigma in self.sigmas.items():
            if name not in vars(self.parameters):
                further |= {name: self.model.value(name), f"{name}_sigma": sigma}
        return further

    @cached_property
    def optics(self) -> dict[str, Array]:
        """Under the names of the solution file: the focal length, with the detectors' gains if α was tied to
        it, and otherwise with what else `nearest_optics` finds in α.
        """
        if not self.model.unknowns.is_tied:
            return nearest_optics(self.model, self.sigma.alpha, self.covariance)
        gain = abs(self.parameters.alpha[:, 0] / self.model.unknowns.nominal["alpha"][:, 0]) ** 2
        sigma = self.covariance.gain_sigma if isinstance(self.covariance, TiedCovariance) else np.inf
        own = {name: self.further[name] for name in ("focal_length", "focal_length_sigma")}
        return own | {"detector_gain": gain, "detector_gain_sigma": 2 * sigma * gain}

    @property
    def focal_length(self) -> float:
        return float(self.optics["focal_length"])

    @property
    def focal_length_sigma(self) -> float:
        return float(self.optics["focal_length_sigma"])

    @property
    def gauge(self) -> str:
        return _TIED if self.model.unknowns.is_tied else conventions(self.model.unknowns.symmetries)

    @cached_property
    def error_draws(self) -> ErrorDraws | None:
        if self.covariance is None:
            return None
        return ErrorDraws.of(self.model, self.seen.alpha, self.covariance, self.rivals)

    @cached_property
    def assumptions(self) -> str:
        """One line on what was taken as exact, and for the preset `paper` on what `lab` would give."""
        line, names = (
            held_line(self.model.unknowns, self.jitter == 0),
            ("horn_position", "pointing_direction"),
        )
        if self.model.unknowns.is_tied:
            reach = self.options.pointing_search_deg
            return f"{line} The source was taken to lie within {reach:g}° of its nominal direction."
        if self.tolerances.preset == "lab" or not self.converged or self.weights is None:
            return line
        lab = configured_unknowns(self.model.unknowns.given, tolerances=TolerancesConfig(preset="lab"))
        try:
            covariance = PooledCovariance(Model(lab, self.model.values), self.weights, self.anchors)
        except np.linalg.LinAlgError:
            return line
        now = [float(np.median(self.sigmas[name])) for name in names]
        return f"{line} {lab_line(now, covariance.median_sigmas(*names))}"
