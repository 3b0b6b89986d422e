"""The result of a self-calibration."""

from dataclasses import dataclass, field

from fringecal.arrays import Array, Real
from fringecal.config import SolverConfig
from fringecal.data.residual_sums import Tally
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.solver.uncertainty.covariance import Covariance
from fringecal.solver.verdict.findings import Status
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.gauge import conventions
from fringecal.unknowns.model import Model, parameters_of


@dataclass(frozen=True)
class Solution:
    """`model` and `sigmas` are in the gauge that `gauge` describes, whose means run over `anchors`.

    sigmas: by name, the Cramér–Rao uncertainty of each value, infinite where nothing constrains it. A complex
    entry holds the σ of the real part in its real part, and likewise the imaginary.
    advice: what the status means, or its likely cause. notes: what else a user should know.
    noise: (plane, channel, detector), the σ of a datum, where it had to be estimated.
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

    @property
    def gauge(self) -> str:
        return conventions(self.model.unknowns.symmetries)
