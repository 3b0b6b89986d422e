"""Which linear solver and which covariance suit a problem's size."""

from fringecal.solver.covariance import ExactCovariance
from fringecal.solver.direct import DirectEquations
from fringecal.solver.estimated import EstimatedCovariance
from fringecal.solver.iteration import LinearSolver
from fringecal.solver.iterative import IterativeSolver

# In numbers that the direct solver holds. The first two are where the two solvers take the same time.
_ITERATE_ABOVE = 130_000
_ITERATE_ABOVE_WITH_GAPS = 600_000  # a baseline fraction below 1 makes each product dearer
_ESTIMATE_ABOVE = 10_000_000  # up to here, exact uncertainties take about a second and under a gigabyte


def choose_methods(
    method: str, direct_size: int, fraction: float
) -> tuple[LinearSolver, type[ExactCovariance] | type[EstimatedCovariance]]:
    iterate = estimate = method == "iterative"
    if method == "auto":
        iterate = direct_size > (_ITERATE_ABOVE if fraction == 1 else _ITERATE_ABOVE_WITH_GAPS)
        estimate = direct_size > _ESTIMATE_ABOVE
    return (
        IterativeSolver() if iterate else DirectEquations,
        EstimatedCovariance if estimate else ExactCovariance,
    )
