"""The result of a self-calibration."""

from dataclasses import dataclass, field
from enum import StrEnum

from fringecal.arrays import Real
from fringecal.config import SolverConfig
from fringecal.data.residual_sums import Tally
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.solver.uncertainty.exact import Covariance
from fringecal.unknowns.gauge import Anchors


class Status(StrEnum):
    CONVERGED = "converged"
    POOR_FIT = "poor_fit"
    UNFINISHED = "unfinished"
    UNDERDETERMINED = "underdetermined"


ADVICE = {
    Status.CONVERGED: "χ² is at a minimum and agrees with the noise.",
    Status.POOR_FIT: "χ² is far above its degrees of freedom. A pointing may lie beyond "
    "solver.pointing_search_deg, the noise may be understated, or the model may not describe the data.",
    Status.UNFINISHED: "χ² was still falling. Raise solver.max_iterations.",
    Status.UNDERDETERMINED: "The measured baselines leave α, a horn position or a pointing free. "
    "Measure more baselines or more pointings.",
}


@dataclass(frozen=True)
class Solution:
    """`parameters` and `sigma` are in the gauge that `gauge` describes, whose means run over `anchors`.

    sigma: the Cramér–Rao uncertainty of each parameter, infinite where the data do not constrain it. A
    complex entry holds the σ of the real part in its real part, and likewise the imaginary.
    setup: the observation's, with any fitted beam widths and source power. further: those, and their σ.
    notes: what a user should know of the data and the fit. cause: the likely one of a poor fit.
    noise: (plane, channel, detector), the σ of a datum, where it had to be estimated.
    """

    parameters: Parameters
    sigma: Parameters
    chi2: float
    dof: int
    status: Status
    iterations: int
    covariance: Covariance | None = field(repr=False)
    anchors: Anchors = field(repr=False)
    setup: Setup = field(repr=False)
    gauge: str
    further: dict[str, Real] = field(repr=False)
    notes: tuple[str, ...] = ()
    cause: str = ""
    noise: Real | None = field(default=None, repr=False)
    tally: Tally | None = field(default=None, repr=False)
    names: dict[str, list[str]] = field(default_factory=dict, repr=False)
    options: SolverConfig = field(default_factory=SolverConfig, repr=False)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def advice(self) -> str:
        return self.cause or ADVICE[self.status]
