"""Which linear solver suits a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

from fringecal.errors import InputError
from fringecal.instrument.counts import direct_size
from fringecal.kernels.reading_weights import ReadingWeights
from fringecal.kernels.weights import Weights
from fringecal.solver.linear.direct import DirectEquations
from fringecal.solver.linear.iterative import IterativeSolver
from fringecal.solver.linear.readings.dense import DenseEquations, dense_cost
from fringecal.solver.linear.readings.free_parameters import FreeParameters
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model, ResidualHessian
from fringecal.unknowns.step import Step

# In numbers that the direct solver holds. The first two are where the two solvers take the same time.
_ITERATE_ABOVE = 130_000
_ITERATE_ABOVE_WITH_GAPS = 600_000  # a baseline fraction below 1 makes each product costlier
QUICKLY_EXACT = 10_000_000  # up to here, exact uncertainties take about a second
EXACT = 35_000_000  # and up to here, about a gigabyte

_FEW_DATA = 2_000_000  # a pass for their Fisher matrix costs no more than the product's sums

# For readings: operations of the whole matrix, in each step and once for the uncertainties, and its side.
DENSE_STEPS, DENSE_ONCE = 4e10, 4e11
_DENSE_SIDE, _MOST_SIDE = 6000, 16_000


class DampedEquations(Protocol):
    def solve(self, gradient: Step, damping: float) -> Step:
        """Solve (F + damping × diagonal) step = gradient. May raise LinAlgError if damping is too small."""


class InexactEquations(ABC):
    """Those whose solve is so costly that it stops early, and is not repeated for each damping."""

    @abstractmethod
    def solve_stiffened(self, gradient: Step, level: int) -> Step:
        """Solve F step = gradient, with weak directions 100^level times stiffer. May raise LinAlgError."""


NormalEquations = DampedEquations | InexactEquations
LinearSolver = Callable[[Model, Any, ResidualHessian], NormalEquations]  # for its own kind of weights


def matrix_size(weights: Weights, n_q: int) -> int:
    n_h, _, n_p = weights.measured.shape
    return direct_size(n_h, n_q, n_p)


def linear_solvers(method: str, weights: Weights, n_q: int) -> list[LinearSolver]:
    """The one to use, and perhaps a costlier one for if it makes slow progress.

    Only the direct solver knows weights that are no product. The iterative one takes the nearest product,
    which can cost it steps but does not move the minimum.
    """
    if method != "auto":
        return [IterativeSolver() if method == "iterative" else DirectEquations]
    size = matrix_size(weights, n_q)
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


def is_dense(method: str, unknowns: Unknowns, weights: ReadingWeights, work: float) -> bool:
    """Whether the Fisher matrix of readings is formed whole. Raises InputError if neither way will do."""
    side, needed = dense_cost(unknowns, weights)
    if method == "direct" and side > _MOST_SIDE:
        raise InputError(
            f"solver.method is direct, but these readings have {side:,} unknowns, above its limit of "
            f"{_MOST_SIDE:,}; use auto"
        )
    if method == "direct" or (method == "auto" and side <= _DENSE_SIDE and needed <= work):
        return True
    shared = len(FreeParameters(unknowns, weights).indices) + weights.n_p * bool(weights.jitter)
    if shared > _MOST_SIDE:
        raise InputError(
            f"the horns and pointings of these readings have {shared:,} unknowns, above the limit of "
            f"{_MOST_SIDE:,}; use fewer pointings, or hold them with tolerances.pointing_deg: 0"
        )
    return False


def reading_solvers(
    method: str, unknowns: Unknowns, weights: ReadingWeights, kept: LinearSolver
) -> list[LinearSolver]:
    return [DenseEquations if is_dense(method, unknowns, weights, DENSE_STEPS) else kept]
