"""Self-calibration, from an observation to parameters with uncertainties."""

from dataclasses import replace

import numpy as np

from fringecal.config import SolverConfig
from fringecal.data.residual_sums import GLITCHES
from fringecal.instrument.observation import Observation
from fringecal.kernels.weights import Data
from fringecal.progress import Progress
from fringecal.solver.descent.levenberg_marquardt import Descent
from fringecal.solver.descent.rounds import MeasuredFit
from fringecal.solver.descent.search import Search, fits
from fringecal.solver.linear.choice import EXACT, QUICKLY_EXACT, covariance_kind, method_for
from fringecal.solver.solution import ADVICE, Solution, Status
from fringecal.solver.start.gains import nominal_start, scanned
from fringecal.solver.uncertainty.estimated import EstimatedCovariance
from fringecal.solver.uncertainty.sigmas import CovarianceKind, unconstrained, widened, with_uncertainties
from fringecal.solver.verdict import judge as diagnosis

__all__ = ["ADVICE", "Solution", "Status", "solve", "solve_data"]

_RIVAL = 12.0  # a minimum within this χ² of the deepest cannot be ruled out


def solve_data(data: Data, options: SolverConfig) -> Solution:
    """Fit a simulation's data, stored or not: in units of the source's power, with their true noise."""
    progress = Progress()
    search = Search(data, options, progress)
    best = search.over_plates(search.over_pointings(scanned(data, nominal_start(data.setup), options)))[0]
    progress("working out the uncertainties")
    solution = with_uncertainties(data, best, _covariance(data, options, QUICKLY_EXACT))
    # Jones matrices are left out: some schemes cannot measure all of the plate, and sigma says so.
    sigma = solution.sigma
    determined = np.isfinite(sigma.horn_position).all() and np.isfinite(sigma.pointing_direction).all()
    if best.at_minimum and not fits(solution.chi2, solution.dof):
        solution = replace(solution, status=Status.POOR_FIT)
    elif not (determined and solution.anchors.alpha.all()):
        solution = replace(solution, status=Status.UNDERDETERMINED)
    progress(solution.status)
    return solution


def solve(observation: Observation, options: SolverConfig | None = None) -> Solution:
    """Fit all the unknowns of Eq. 36 to an observation as it really comes. Raises InputError."""
    options, progress = options or SolverConfig(), Progress()
    observation.check()
    fit = MeasuredFit(observation, options, progress)
    minima, counted = fit.judged_minima()
    data = fit.data
    progress("working out the uncertainties")
    solution = with_uncertainties(data, minima[0], _covariance(data, options, EXACT))
    solution = replace(solution, tally=counted, noise=fit.noise, names=observation.names, options=options)
    if diagnosis.is_noise(counted, solution.dof):
        solution = replace(unconstrained(solution, data.setup), cause=diagnosis.NO_FRINGE)
    else:
        solution = _judged(fit, solution, minima)
    progress(solution.status)
    return solution


def _covariance(data: Data, options: SolverConfig, exact_up_to: int) -> CovarianceKind:
    n_q = len(data.setup.instrument.detector_position)
    return covariance_kind(method_for(options, data.weights, n_q), data.weights, n_q, exact_up_to)


def _judged(fit: MeasuredFit, solution: Solution, minima: list[Descent]) -> Solution:
    assert solution.tally is not None
    weights, status, level = fit.data.weights, solution.status, solution.chi2 / max(solution.dof, 1)
    seen = weights.seen_alpha(solution.parameters.alpha.shape[-1]), weights.seen_pointings
    cause = diagnosis.likely_cause(solution.tally, solution.dof, noise_is_known=fit.noise is None)
    if cause and fit.has_gross_glitches():  # they pull the fit so far that its residuals hide them
        cause = diagnosis.GLITCHES_SEEN
    if cause:
        status = Status.POOR_FIT if solution.converged else status
        cause = cause if solution.converged else f"{ADVICE[status]} {cause}"
    elif diagnosis.is_underdetermined(solution, *seen):
        status, widths = Status.UNDERDETERMINED, solution.setup.instrument.primary_fwhm
        if solution.options.fit_source_power and widths.std() < 1e-3 * widths.mean():
            cause = diagnosis.POWER_AND_EQUAL_BEAMS

    notes = diagnosis.unused_notes(fit.measured, weights.seen_pointings, fit.gains, fit.dark)
    notes += diagnosis.far_notes(fit.data.setup, solution)
    notes += diagnosis.free_notes(solution, *seen)
    if fit.noise is not None:
        notes.append(
            "The observation has no sigma, so the noise was estimated from the residuals, with one level for "
            "each detector times one for each channel. χ²/dof therefore does not test the fit."
        )
    elif (
        not cause
        and solution.dof > 0
        and not (fits(solution.chi2, solution.dof) and fits(solution.dof, solution.chi2))
    ):
        notes.append(
            f"The residuals scatter by {level**0.5:.3g} times sigma. The uncertainties are not rescaled."
        )
    if fit.data.cut is not None:
        notes.append(f"The robust loss left out {solution.tally.total[GLITCHES]:,.0f} data as glitches.")
    if isinstance(solution.covariance, EstimatedCovariance):
        notes.append(
            "The uncertainties are estimates, good for each class as a whole"
            + ("." if weights.is_exact else ", for the nearest weights that factorise.")
        )
    if len(minima) > 1:
        rivals = [minimum for minimum in minima if minimum.chi2 < solution.chi2 + _RIVAL]
        solution = replace(solution, sigma=widened(fit.data, solution, rivals))
        notes.append(
            f"This source leaves the plate several minima of χ². Of {len(minima)} descents, {len(rivals)} "
            f"ended within {_RIVAL:g} of the deepest, and the uncertainties are widened to cover them. A "
            "source with some circular polarisation has one minimum."
        )
    return replace(solution, status=status, cause=cause, notes=tuple(notes))
