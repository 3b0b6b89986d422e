"""The step controller of Levenberg–Marquardt. Nothing else decides how bold a step is.

With F the Fisher matrix, D its diagonal and g the gradient of −χ²/2, a step solves

    (F + λ D) δ = g,    and predicts that χ² falls by δ·g.

The gain ratio ρ is the actual decrease over that. A step with ρ ≤ 0 is rejected, and λ grows tenfold. After
one that is accepted, λ grows fourfold if ρ < ¼, and falls if ρ > ¾.

An inexact solve is too costly to be repeated for each tenfold λ. It is damped by the number r of recent
rejections instead: the weak directions are stiffened by 100ʳ, and the step is shortened by 0.7ʳ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fringecal.solver.linear.choice import InexactEquations, NormalEquations
from fringecal.unknowns.step import Step

_FIRST_DAMPING = 1e-6  # λ; about the curvature of the weakest measured directions
_LEAST_DAMPING = 1e-12  # λ; a little above the rounding of F
_LEAST_WITH_PRIORS = _LEAST_DAMPING / 100  # λ; a prior may be weaker still
_MOST_DAMPING = 1e12  # λ; the step is then lost in rounding
_POOR_GAIN = 0.25  # ρ; this and the next are the textbook's
_GOOD_GAIN = 0.75  # ρ
_SAME_STEP = 0.99  # of a rejected step's prediction; one that predicts more is not worth a pass over the data
_SHORTER = 0.7  # an inexact step's length, for each recent rejection
_MOST_REJECTIONS = 7  # of inexact steps; the stiffening is then 10¹⁴
_LEAST_HELD_BACK = 1.0  # in χ²; a step that predicts less is solved again without the earlier rejections


class Proposal(NamedTuple):
    step: Step
    predicted: float  # decrease of χ²


class StepController:
    """One serves all the descents of a fit. λ starts afresh in each, but r carries over.

    has_rejected: whether the present iteration has had to raise λ.
    """

    def __init__(self) -> None:
        self._damping, self._least = _FIRST_DAMPING, _LEAST_DAMPING
        self._rejections = 0  # r
        self._rejected = math.inf  # what the last rejected step of this iteration predicted
        self.has_rejected = False

    def start_descent(self, has_priors: bool) -> None:
        self._damping = _FIRST_DAMPING
        self._least = _LEAST_WITH_PRIORS if has_priors else _LEAST_DAMPING

    def start_iteration(self) -> None:
        self._rejected, self.has_rejected = math.inf, False

    def propose(
        self, equations: NormalEquations, gradient: Step, tolerance: float, is_final: Callable[[float], bool]
    ) -> Proposal | None:
        """The next step that is worth a trial, or None if no damping gives one.

        tolerance: a prediction below it must not be due to λ alone. is_final: one that is taken as it is.
        """
        is_first = not self.has_rejected
        while self._damping <= _MOST_DAMPING:
            try:
                step = self.solve(equations, gradient, is_first)
            except np.linalg.LinAlgError:
                self._raise_damping()
                continue
            finally:
                is_first = False
            predicted = step.dot(gradient)
            is_small = abs(predicted) < tolerance
            if is_final(predicted):
                return Proposal(step, predicted)
            if is_small and self._damping > self._least and not self.has_rejected:
                self._damping, self._rejections = self._least, 0
            elif not is_small and predicted > _SAME_STEP * self._rejected:
                self._raise_damping()
            else:
                return Proposal(step, predicted)
        return None

    def solve(self, equations: NormalEquations, gradient: Step, is_first: bool = True) -> Step:
        """At the present damping. is_first: with these equations, which lets one rejection lapse."""
        if not isinstance(equations, InexactEquations):
            return equations.solve(gradient, self._damping)
        if is_first:
            self._rejections = max(self._rejections - 1, 0)
        if self._rejections > _MOST_REJECTIONS:
            raise np.linalg.LinAlgError("no step lowers χ²")
        step = equations.solve_stiffened(gradient, self._rejections)
        if is_first and self._rejections and not step.dot(gradient) > _LEAST_HELD_BACK:
            self._rejections = 0
            step = equations.solve_stiffened(gradient, 0)
        return step.plus(step, _SHORTER**self._rejections - 1)

    def reject(self, predicted: float) -> None:
        self._rejected = predicted
        self._raise_damping()

    def accept(self, predicted: float, actual: float) -> None:
        if actual < _POOR_GAIN * predicted:
            self._damping *= 4
        elif actual > _GOOD_GAIN * predicted:
            self._damping = max(self._damping / (3 if self.has_rejected else 100), self._least)

    def _raise_damping(self) -> None:
        self._damping *= 10
        self._rejections += 1
        self.has_rejected = True
