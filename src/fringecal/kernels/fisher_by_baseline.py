"""The Fisher matrix for weights of any form, from one pass over them. It costs a few times what χ² does.

Seen from one baseline, a fringe is 2 Re(U_q L_pc) with L = V_p m_c. Each α changes U at one q, each
pointing changes L at one p, and 20 numbers change all of L: two positions, the plate and two Jones rows.
Two beam widths, if fitted, follow those 20, and the source's power follows a pointing's two numbers.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from fringecal.arrays import Complex, Index, Real, as_complex, as_real
from fringecal.data.stored import over_detectors, predicted
from fringecal.kernels.fisher import PlaneFisher, row_changes
from fringecal.kernels.weights import Block
from fringecal.unknowns.model import Model

_MIRROR = np.array([1.0, -1.0])  # horn j's α enters U conjugated


def stored_fisher(model: Model, blocks: Iterable[Block]) -> Iterator[PlaneFisher]:
    """What `plane_fisher` gives for each plane in turn."""
    _, n_h, n_q = model.parameters.alpha.shape
    n_p, size = len(model.parameters.pointing_direction), (6 + model.nuisance.widths) * n_h + 8
    each = 2 + model.nuisance.power
    # Detectors run last, as they do in the data.
    alpha, coupling = np.zeros((2, n_h, n_h, 2, 2, n_q)), np.zeros((2, n_h, 2, size + each * n_p, n_q))
    rest, pointing = np.zeros((2, size, size + each * n_p)), np.zeros((2, n_p, each, each))
    for block in blocks:
        sums = _BaselineSums(model, block)
        pointing += sums.pointing.sum(axis=1)
        for b, (i, j) in enumerate(zip(block.i, block.j, strict=True)):
            own, columns = sums.alpha[:, b], _columns(n_h, i, j)[: sums.shared.shape[-1]]
            alpha[:, i, i] += own
            alpha[:, j, j] += own * np.outer(_MIRROR, _MIRROR)[..., None]
            alpha[:, i, j], alpha[:, j, i] = own * _MIRROR[:, None], own * _MIRROR[:, None, None]
            for horn, part, add in ((i, 0, np.add), (i, 1, np.add), (j, 0, np.add), (j, 1, np.subtract)):
                rows = coupling[:, horn, part]
                rows[:, columns] = add(rows[:, columns], sums.alpha_shared[:, b, part])
                add(rows[:, size:], sums.alpha_pointing[:, b, part], out=rows[:, size:])
            rest[:, columns[:, None], columns] += sums.shared[:, b]
            rest[:, columns, size:] += sums.shared_pointing[:, b]
    for plane in range(2):
        yield PlaneFisher(
            alpha[plane].transpose(4, 0, 2, 1, 3).reshape(n_q, 2 * n_h, 2 * n_h),
            np.moveaxis(coupling[plane].reshape(2 * n_h, -1, n_q), -1, 0),
            rest[plane],
            pointing[plane],
        )


def _columns(n_h: int, i: int, j: int) -> Index:
    """Where a baseline's 20 numbers and two widths are among a plane's columns."""
    starts = np.array([2 * i, 2 * j, 2 * n_h, 2 * n_h + 8 + 4 * i, 2 * n_h + 8 + 4 * j])
    return np.r_[
        np.repeat(starts, [2, 2, 8, 4, 4]) + np.r_[:2, :2, :8, :4, :4], 6 * n_h + 8 + np.array([i, j])
    ]


def _changes(model: Model, i: Index, j: Index, v: Complex, m: Complex) -> tuple[Complex, Complex]:
    """δL for the 20 numbers, (plane, baseline, 20, p, c), and δ ln V by pointing, (·, ·, p, 2)."""
    position, direction = model.parameters.horn_position, model.parameters.pointing_direction
    ik = 1j * model.setup.instrument.wavenumber
    by_row = np.stack([row_changes(model, plane) for plane in range(2)]).transpose(0, 3, 1, 2)
    plate = np.einsum("eba,kcad,ebd->ebkc", model.rows[:, i], model.coherence_slope, model.rows[:, j].conj())
    dm = np.concatenate([plate, by_row[:, j], by_row[:, i].conj()], axis=2)
    moved = (ik * direction.T * v[:, :, None])[..., None] * m[:, :, None, None]
    shared = [moved, -moved, v[:, :, None, :, None] * dm[:, :, :, None]]
    curvature = model.curvature[:, np.column_stack([i, j]), None]
    turned = ik * (position[i] - position[j])[:, None] - curvature.sum(axis=2, keepdims=True) * direction
    if model.nuisance.widths:
        shared.append(
            (curvature * (direction**2).sum(axis=1) * v[:, :, None])[..., None] * m[:, :, None, None]
        )
    if model.nuisance.power:
        turned = np.insert(turned, 2, 1, axis=-1)
    return np.concatenate(shared, axis=2), turned


class _BaselineSums:
    """The blocks of each baseline's own Fisher matrix, all (plane, baseline, ...), with α as horn i's."""

    def __init__(self, model: Model, block: Block) -> None:
        u, v, m = model.factors.on_baselines(block.i, block.j)
        shared, turned = _changes(model, block.i, block.j, v, m)
        weight = np.broadcast_to(block.weight, block.fringe.shape)
        lead, count, (n_p, _, n_q) = u.shape[:2], shared.shape[2], weight.shape[2:]

        slopes = [predicted(part * u, v, m) for part in (1, 1j)]
        weighted = [weight * slope for slope in slopes]
        xx, xy, yy = (
            np.einsum("ebpcq,ebpcq->ebpq", weighted[a], slopes[b]) for a, b in ((0, 0), (0, 1), (1, 1))
        )
        marginal = np.stack([xx, xy, xy, yy], axis=3).reshape(*lead, n_p, 2, 2, n_q)
        self.alpha: Real = marginal.sum(axis=2)
        lever = as_real(turned[..., None])[:, :, None]
        self.alpha_pointing: Real = (lever @ marginal.swapaxes(2, 3)).reshape(*lead, 2, -1, n_q)
        flat = as_real(shared.reshape(*lead, count, -1).mT)
        projected = np.stack([as_complex(w.reshape(*lead, -1, n_q).mT @ flat) for w in weighted], axis=2)
        self.alpha_shared: Real = 2 * (u[:, :, None, :, None] * projected).real.mT

        plain, twice = (over_detectors(weight, factor)[:, :, None] for factor in (abs(u) ** 2, u**2))
        pointing = turned.mT[..., None] * (v[..., None] * m[:, :, None])[:, :, None]
        shared_image, pointing_image = (2 * (plain * x.conj() + twice * x) for x in (shared, pointing))
        self.shared: Real = (
            shared.reshape(*lead, count, -1) @ shared_image.reshape(*lead, count, -1).mT
        ).real
        mixed = np.einsum("ebkpc,ebapc->ebkpa", shared, pointing_image).real
        self.shared_pointing: Real = mixed.reshape(*lead, count, -1)
        self.pointing: Real = np.einsum("ebapc,ebdpc->ebpad", pointing, pointing_image).real
