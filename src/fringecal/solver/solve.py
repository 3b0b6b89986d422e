"""Self-calibration, from an observation to parameters with uncertainties."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from fringecal.config import SolverConfig
from fringecal.instrument.counts import degeneracy_count, direct_size, unknown_count
from fringecal.instrument.measurement import Parameters
from fringecal.instrument.observation import Observation
from fringecal.kernels.interface import Data, Weights
from fringecal.solver.covariance import Covariance
from fringecal.solver.gauge import GAUGE, fix_gauge
from fringecal.solver.iteration import Descent, LinearSolver, descend
from fringecal.solver.methods import choose_methods
from fringecal.solver.model import Model
from fringecal.solver.plate import is_ambiguous, off_saddle, other_minima
from fringecal.solver.progress import Progress
from fringecal.solver.scan import scan_pointings
from fringecal.solver.stored import StoredData

_NOMINAL_GAIN_ERROR = 0.03  # about what the errors of Table 1 do to the nominal model's amplitude
_RESCANS = 3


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
    """The result of `solve`. `parameters` and `sigma` are in the gauge that `gauge` describes.

    sigma: the Cramér–Rao uncertainty of each parameter, infinite where the data do not constrain it. A
    complex entry holds the σ of the real part in its real part, and likewise the imaginary.
    """

    parameters: Parameters
    sigma: Parameters
    chi2: float
    dof: int
    status: Status
    iterations: int
    covariance: Covariance | None = field(repr=False)
    gauge: str = GAUGE

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def advice(self) -> str:
        return ADVICE[self.status]


def solve(observation: Observation, options: SolverConfig | None = None) -> Solution:
    """Fit all the unknowns of Eq. 36 to an observation, starting from the nominal instrument."""
    return solve_data(StoredData(observation), options or SolverConfig())


def solve_data(data: Data, options: SolverConfig) -> Solution:
    """The same for any data, stored or not."""
    progress = Progress()
    linear_solver, covariance = choose_methods(
        options.method, direct_size(*_size(data)), data.weights.fraction
    )
    descent = _find_minimum(data, options, linear_solver, progress)
    progress("working out the uncertainties")
    solution = _assess(data, descent, covariance)
    progress(solution.status)
    return solution


def starting_point(data: Data, options: SolverConfig) -> Parameters:
    """The nominal instrument, with each pointing in the right fringe."""
    start = data.setup.nominal()
    if is_ambiguous(data.setup.modulation):
        start = off_saddle(start)
    return scan_pointings(data, start, math.radians(options.pointing_search_deg), _NOMINAL_GAIN_ERROR)


def _find_minimum(
    data: Data, options: SolverConfig, linear_solver: LinearSolver, progress: Progress
) -> Descent:
    """Descend from the start, and again from wherever a better minimum may be."""
    dof, instrument = _degrees_of_freedom(data), data.setup.instrument
    best = descend(data, starting_point(data, options), linear_solver, dof, options.max_iterations, progress)

    def better_of(descent: Descent, start: Parameters) -> Descent:
        other = descend(data, start, linear_solver, dof, options.max_iterations, progress)
        winner = other if other.chi2 < descent.chi2 else descent
        return replace(winner, iterations=descent.iterations + other.iterations)

    radius = math.radians(options.pointing_search_deg)
    for _ in range(_RESCANS):
        if _fits(best.chi2, dof):
            break
        # The fitted model knows the horns' offsets from the lattice, which tell aliases apart.
        rescanned = scan_pointings(data, best.parameters, radius, gain_error=0.0)
        moved = abs(rescanned.pointing_direction - best.parameters.pointing_direction).max()
        if moved * instrument.wavenumber * np.ptp(instrument.horn_position) < 1:
            break
        best = better_of(best, rescanned)
    if is_ambiguous(data.setup.modulation):
        for start in other_minima(data.setup.modulation, fix_gauge(instrument, best.parameters)):
            best = better_of(best, start)
    return best


def _size(data: Data) -> tuple[int, int, int]:
    n_h, _, n_p = data.weights.measured.shape
    return n_h, len(data.setup.instrument.detector_position), n_p


def _degrees_of_freedom(data: Data) -> int:
    n_h, n_q, n_p = _size(data)
    return data.weights.data_count(n_q) - unknown_count(n_h, n_q, n_p) + degeneracy_count(n_h, n_q)


def _fits(chi2: float, dof: int) -> bool:
    """Noise alone exceeds this bound once in 10⁹ fits or less (Laurent and Massart's tail, x = 21)."""
    return chi2 < max(dof, 0) + 2 * math.sqrt(21 * max(dof, 0)) + 42


def _assess(data: Data, descent: Descent, kind: Callable[[Model, Weights], Covariance]) -> Solution:
    parameters = fix_gauge(data.setup.instrument, descent.parameters)
    dof = _degrees_of_freedom(data)
    covariance: Covariance | None
    try:
        covariance = kind(Model(data.setup, parameters), data.weights)
    except np.linalg.LinAlgError:
        covariance, sigma = None, _unconstrained(parameters)
    else:
        sigma, dof = covariance.sigma(), dof + covariance.extra_degeneracies

    # Jones matrices are left out: some schemes cannot measure all of the plate, and sigma says so.
    determined = np.isfinite(sigma.horn_position).all() and np.isfinite(sigma.pointing_direction).all()
    if not _fits(descent.chi2, dof) and descent.at_minimum:
        status = Status.POOR_FIT
    elif not determined:
        status = Status.UNDERDETERMINED
    else:
        status = Status.CONVERGED if descent.at_minimum else Status.UNFINISHED
    return Solution(parameters, sigma, descent.chi2, dof, status, descent.iterations, covariance)


def _unconstrained(parameters: Parameters) -> Parameters:
    return Parameters(
        **{
            name: np.full_like(values, complex(np.inf, np.inf) if np.iscomplexobj(values) else np.inf)
            for name, values in vars(parameters).items()
        }
    )
