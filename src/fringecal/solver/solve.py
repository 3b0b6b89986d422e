"""Self-calibration, from an observation to parameters with uncertainties."""

from dataclasses import dataclass, replace
from typing import Any

from fringecal.config import SolverConfig
from fringecal.config.tolerances import TolerancesConfig
from fringecal.data.interface import Data
from fringecal.data.readings.stored import ReadingData, stored
from fringecal.data.screening import screen
from fringecal.data.stored import StoredData
from fringecal.data.weighing import first_weighed
from fringecal.errors import InputError
from fringecal.instrument.images import FringeImages
from fringecal.instrument.observation import Observation
from fringecal.instrument.readings import Readings
from fringecal.progress import Progress
from fringecal.solver.descent.rounds import Fit, find_minima
from fringecal.solver.descent.strategy import Strategy
from fringecal.solver.linear.choice import EXACT, QUICKLY_EXACT
from fringecal.solver.optics.fit import fit_optics, optics_estimate
from fringecal.solver.solution import Solution
from fringecal.solver.strategies.fringes import FringeStrategy
from fringecal.solver.strategies.readings import ReadingStrategy
from fringecal.solver.uncertainty.sigmas import find_uncertainties
from fringecal.solver.verdict import wording
from fringecal.solver.verdict.findings import Status
from fringecal.solver.verdict.invariants import with_invariants
from fringecal.solver.verdict.judge import judge
from fringecal.solver.verdict.judge_optics import judge_optics
from fringecal.unknowns.catalogue import configured_unknowns, optics_tolerances, source_jitter, tied_to_optics
from fringecal.unknowns.layout import Unknowns


@dataclass(frozen=True)
class SolveMode:
    """is_raw: the data are stored, and their unit, gains and faults are to be found.

    widens: σ covers rival minima, and is then no longer the Cramér–Rao bound.
    exact_up_to: the size of the normal equations beyond which σ is estimated.
    """

    is_raw: bool
    widens: bool
    exact_up_to: int


MEASURED = SolveMode(is_raw=True, widens=True, exact_up_to=EXACT)
SIMULATED = SolveMode(is_raw=False, widens=False, exact_up_to=QUICKLY_EXACT)


def solve_data(
    data: Data,
    options: SolverConfig,
    mode: SolveMode = SIMULATED,
    unknowns: Unknowns | None = None,
    nonzero: int | None = None,
) -> Solution:
    """Every fit takes this path. unknowns: in place of those that the options ask for.

    nonzero: how many of the data are not zero. Only those count as measured.
    """
    unknowns, progress = unknowns or configured_unknowns(data.setup, options), Progress()
    n_q = len(data.setup.instrument.detector_position)
    measured = data.weights.data_count(n_q)
    measured = min(measured, nonzero or measured)

    kind = ReadingStrategy if isinstance(data, ReadingData) else FringeStrategy
    strategy: Strategy[Any] = kind(options, progress)

    fit: Fit
    if unknowns.is_tied:
        assert isinstance(data, StoredData | ReadingData)
        fit = fit_optics(strategy, data, unknowns)
        progress("working out the uncertainties")
        estimate = optics_estimate(fit, options)
        verdict = judge_optics(fit, estimate)
    else:
        fit = find_minima(strategy, strategy.start(data, unknowns, mode.is_raw))
        progress("working out the uncertainties")
        estimate = find_uncertainties(fit, mode.exact_up_to, mode.widens)
        verdict = judge(fit, estimate, options)
    verdict = with_invariants(verdict, fit, estimate.dof, measured)
    progress(verdict.status)

    if verdict.is_noise:
        estimate = estimate.unconstrained()
    final = strategy.final_weights(fit.data, unknowns)
    return Solution(
        status=verdict.status,
        chi2=fit.minima[0].chi2,
        dof=estimate.dof,
        iterations=fit.minima[0].iterations,
        advice=wording.advice(verdict),
        notes=tuple(wording.notes(verdict, fit, estimate)),
        model=estimate.model,
        sigmas=estimate.sigmas,
        covariance=estimate.covariance,
        anchors=estimate.anchors,
        noise=None if fit.data.noise is None else fit.data.noise.level,
        tally=fit.residuals,
        options=options,
        seen=estimate.seen,
        stated=fit.stated,
        weights=final.weights,
        rivals=estimate.rivals,
        brightest=final.brightest,
        jitter=final.jitter,
    )


def solve(
    observation: Observation | Readings,
    options: SolverConfig | None = None,
    tolerances: TolerancesConfig | str | None = None,
) -> Solution:
    """Self-calibrate an observation as it really comes. Raises InputError.

    tolerances: a config's, or `lab` or `paper`. By default the observation's format decides.
    """
    options = options or SolverConfig()
    observation.check()
    solution = _solve_as_given(observation, options, tolerances)
    # The scan chooses between faces and points from a sample of the detectors, which may not tell them apart.
    if (
        isinstance(observation, FringeImages)
        and observation.may_be_of_points
        and solution.status is Status.POOR_FIT
        and solution.setup.instrument.detector_width
    ):
        of_points = _solve_as_given(observation.with_point_detectors(), options, tolerances)
        return of_points if of_points.converged else solution
    return solution


def _solve_as_given(
    observation: Observation | Readings, options: SolverConfig, tolerances: TolerancesConfig | str | None
) -> Solution:
    is_robust, of_readings = options.loss == "robust", isinstance(observation, Readings)
    if of_images := isinstance(observation, FringeImages):
        options = options.model_copy(update={"fit_optics": True})
    is_tied = options.fit_optics or options.fit_baseline_power
    is_from_lab = isinstance(observation, Readings) or observation.is_from_lab or (is_tied and not of_images)
    tolerances = TolerancesConfig.of(tolerances).settled("lab" if is_from_lab else "paper")
    tolerances = optics_tolerances(tolerances) if is_tied else tolerances
    if options.fit_offsets and not of_readings:
        raise InputError("fit_offsets is for readings; a fringe is a difference, and has no offset")
    unknowns = configured_unknowns(observation.setup, options, tolerances, of_readings)
    unknowns = tied_to_optics(unknowns, observation, options) if is_tied else unknowns
    data: StoredData | ReadingData
    if isinstance(observation, Readings):
        screening = screen(observation.power)
        data = stored(replace(observation, power=screening.rows), source_jitter(tolerances), is_robust)
    else:
        screening = screen(observation.fringe)
        data = first_weighed(replace(observation, fringe=screening.rows), is_robust)
    solution = solve_data(data, options, MEASURED, unknowns, screening.nonzero)
    notes = (*wording.screening_notes(screening), *solution.notes)
    return replace(solution, notes=notes, names=observation.names, tolerances=tolerances)
