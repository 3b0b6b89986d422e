"""Which linear solver and which covariance suit a problem."""

from fringecal.config import SolverConfig
from fringecal.errors import InputError
from fringecal.instrument.counts import direct_size
from fringecal.kernels.weights import Weights
from fringecal.solver.descent.levenberg_marquardt import LinearSolver
from fringecal.solver.linear.direct import DirectEquations
from fringecal.solver.linear.iterative import IterativeSolver
from fringecal.solver.uncertainty.estimated import EstimatedCovariance
from fringecal.solver.uncertainty.exact import ExactCovariance
from fringecal.unknowns.nuisance import Nuisance

# In numbers that the direct solver holds. The first two are where the two solvers take the same time.
_ITERATE_ABOVE = 130_000
_ITERATE_ABOVE_WITH_GAPS = 600_000  # a baseline fraction below 1 makes each product dearer
QUICKLY_EXACT = 10_000_000  # up to here, exact uncertainties take about a second
EXACT = 35_000_000  # and up to here, about a gigabyte

_FEW_DATA = 2_000_000  # a pass for their Fisher matrix costs no more than the product's sums


def _size(weights: Weights, n_q: int) -> int:
    n_h, _, n_p = weights.measured.shape
    return direct_size(n_h, n_q, n_p)


def method_for(options: SolverConfig, weights: Weights, n_q: int) -> str:
    """Only the direct solver fits beam widths and source power."""
    n_h, _, n_p = weights.measured.shape
    check_further_unknowns(options, n_h, n_q, n_p)
    return "direct" if Nuisance.of(options) else options.method


def check_further_unknowns(options: SolverConfig, n_h: int, n_q: int, n_p: int) -> None:
    if Nuisance.of(options) and (size := direct_size(n_h, n_q, n_p)) > EXACT:
        raise InputError(
            f"fitting beam widths or source power needs the direct solver, which would hold {size:,} "
            f"numbers, above the limit of {EXACT:,}; use fewer horns, detectors or pointings"
        )


def linear_solvers(method: str, weights: Weights, n_q: int) -> list[LinearSolver]:
    """The one to use, and perhaps a dearer one for if it makes slow progress.

    Only the direct solver knows weights that are no product. The iterative one takes the nearest product,
    which can cost it steps but does not move the minimum.
    """
    if method != "auto":
        return [IterativeSolver() if method == "iterative" else DirectEquations]
    size = _size(weights, n_q)
    if size > EXACT:
        return [IterativeSolver()]
    if not weights.is_exact:
        return (
            [DirectEquations]
            if weights.data_count(n_q) <= _FEW_DATA
            else [IterativeSolver(), DirectEquations]
        )
    iterate = size > (_ITERATE_ABOVE if weights.is_uniform else _ITERATE_ABOVE_WITH_GAPS)
    return [IterativeSolver() if iterate else DirectEquations]


def covariance_kind(
    method: str, weights: Weights, n_q: int, exact_up_to: int
) -> type[ExactCovariance] | type[EstimatedCovariance]:
    estimate = _size(weights, n_q) > exact_up_to if method == "auto" else method == "iterative"
    return EstimatedCovariance if estimate else ExactCovariance
