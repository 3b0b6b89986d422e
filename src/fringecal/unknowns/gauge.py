"""The conventions that pick one set of values among all those that give the same data.

They fix the directions that no datum and no prior sees, and nothing else: 2 n_q + 4 n_h + 7 for Eq. 36.
"""

import copy
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fringecal.instrument.measurement import Parameters
from fringecal.instrument.optics import Instrument
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.catalogue import KINDS, PAPER
from fringecal.unknowns.gain_split import CONVENTION, GainSplit, split_gains
from fringecal.unknowns.kind import Symmetry, Values
from fringecal.unknowns.model import Model, parameters_of
from fringecal.unknowns.step import Step

_OF_EQUATION_36 = [one for kind in KINDS for one in kind.symmetries if PAPER.keys() >= set(one.moves)]


def conventions(symmetries: Iterable[Symmetry] = _OF_EQUATION_36) -> str:
    texts = [symmetry.convention for symmetry in symmetries]
    return "; ".join([*texts, CONVENTION, "every mean and sum runs over what the data constrain"])


def _fixed(values: Values, symmetries: Iterable[Symmetry], design: Instrument, anchors: Anchors) -> Values:
    for symmetry in symmetries:
        values = {**values, **symmetry.fix(values, design, anchors)}
    return values


def _split(values: Values, design: Instrument, anchors: Anchors) -> Values:
    return {**values, **split_gains(values, design, anchors)}


def fix_symmetries(instrument: Instrument, parameters: Parameters, anchors: Anchors) -> Parameters:
    """The part of `fix_gauge` that the sky can see: all but the split of the gains."""
    kept = anchors.conventions
    symmetries = [one for one in _OF_EQUATION_36 if kept is None or one.convention in kept]
    return parameters_of(_fixed(vars(parameters), symmetries, instrument, anchors))


def fix_gauge(instrument: Instrument, parameters: Parameters, anchors: Anchors | None = None) -> Parameters:
    """The parameters that give the same fringes and keep the conventions of the paper's fit.

    A solution's anchors leave out those conventions that its tolerances have replaced.
    """
    anchors = anchors or Anchors.of(np.ones(parameters.alpha.shape, bool))
    return parameters_of(_split(vars(fix_symmetries(instrument, parameters, anchors)), instrument, anchors))


def in_gauge(model: Model, anchors: Anchors | None = None) -> Model:
    """The model with the same fringes that keeps the conventions of its unknowns. By default all anchor."""
    unknowns = model.unknowns
    values = {**{kind.name: model.value(kind.name) for kind in unknowns.reported}, **model.values}
    anchors = anchors or Anchors.of(np.ones(values["alpha"].shape, bool))
    anchors = replace(anchors, source_distance=unknowns.given.source_distance)
    design = unknowns.given.instrument
    return Model(unknowns, _split(_fixed(values, unknowns.symmetries, design, anchors), design, anchors))


def null_directions(model: Model) -> Step:
    """A batch of those that involve the whole instrument, with one detector standing for all."""
    unknowns = model.unknowns
    return unknowns.steps(parts for symmetry in unknowns.symmetries for parts in symmetry.directions(model))


class GaugeTangent:
    """The derivative of `in_gauge`, at a model that is already in the gauge.

    A step keeps the symmetries' conventions once `null` × (`dual` · step) is taken from it.
    """

    def __init__(self, model: Model, anchors: Anchors) -> None:
        self._unknowns = unknowns = model.unknowns
        self.split = GainSplit(model.all_values, unknowns.given.instrument, anchors)
        self.null = null_directions(model)
        conditions = unknowns.steps(
            parts for symmetry in unknowns.symmetries for parts in symmetry.conditions(model, anchors)
        ).rest
        self.dual = np.linalg.solve(conditions @ self.null.rest.T, conditions)

    def pooled(self) -> "GaugeTangent":
        """The same for steps in which all detectors change α alike, and count as one."""
        pooled = copy.copy(self)
        pooled.split = self.split.pooled()
        return pooled

    def project(self, step: Step) -> Step:
        """The same change of the fringes, made without leaving the gauge. Takes a batch."""
        amounts = step.rest @ self.dual.T
        alpha = np.empty_like(step.alpha, complex)  # in the same order in memory
        np.subtract(step.alpha, np.tensordot(amounts, self.null.alpha, 1), out=alpha)
        step = Step(alpha, step.rest - amounts @ self.null.rest)
        position, jones = (self._unknowns.view(step, name) for name in ("horn_position", "horn_jones"))
        alpha, jones[...] = self.split.project(step.alpha, position, jones)
        return Step(alpha, step.rest)

    def adjoint(self, gradient: Step) -> Step:
        """The gradient of f(in_gauge(·)), for a function f that feels none of α's own null directions."""
        felt = np.tensordot(self.null.alpha[..., 0].conj(), gradient.alpha.sum(axis=2), 2).real
        return Step(gradient.alpha, gradient.rest - (felt + self.null.rest @ gradient.rest) @ self.dual)
