"""Which priors the data contradict, and whether the fit can be trusted nevertheless."""

import numpy as np

from fringecal.arrays import Real
from fringecal.solver.verdict.findings import Fault
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

_GROSS = 10.0  # times a tolerance. Two kinds that far out may well be making up for each other
_BY_CHANCE = 40.0  # the χ² of a linear map's six numbers, once in two million fits
_STANDS_OUT = 8.0  # that χ² for each number, over the χ² for each number of what it leaves


def contradicted_priors(stated: Unknowns, used: Unknowns) -> dict[str, Real]:
    """By name, the factor by which the prior of each entry had to be widened."""
    widened = (name for name, width in stated.priors.items() if np.any(used.priors[name] > width))
    return {
        name: np.broadcast_to(used.priors[name] / stated.priors[name], used.nominal[name].shape)
        for name in widened
    }


def doubt(model: Model, seen: Anchors, contradicted: dict[str, Real]) -> Fault | None:
    """Widening one prior is no mend where the error could as well lie with another kind."""
    if sum(factor.max() > _GROSS for factor in contradicted.values()) > 1:
        return Fault.CONTRADICTIONS
    moved = (
        _is_mapped(model, seen, name, contradicted.get(name))
        for name in ("horn_position", "pointing_direction")
    )
    return Fault.MOUNT if "common_beam_tilt" in contradicted or any(moved) else None


def _is_mapped(model: Model, seen: Anchors, name: str, widened: Real | None) -> bool:
    """Whether a shift, turn or stretch of them all is too much of the horns' or the pointings' offsets."""
    unknowns = model.unknowns
    if unknowns.is_free(name) or not unknowns.is_fitted(name):
        return False
    nominal, factor = unknowns.nominal[name], np.ones(1) if widened is None else widened
    kept = np.broadcast_to(seen.over(unknowns.by_name[name].owner, 1), len(nominal))
    pulls = ((model.value(name) - nominal) / unknowns.priors[name] * factor.min())[kept]
    basis = np.linalg.qr(np.column_stack([np.ones(len(pulls)), nominal[kept]]))[0]
    mapped = float(np.sum((basis.T @ pulls) ** 2))
    left = (np.sum(pulls**2) - mapped) / max(pulls.size - 6, 1)
    return bool(mapped > _BY_CHANCE and mapped / 6 > _STANDS_OUT * left)
