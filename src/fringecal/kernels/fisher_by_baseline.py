"""The Fisher matrix for weights of any form, from one pass over them. It costs a few times what χ² does.

Seen from one baseline, a fringe is 2 Re(U_q L_pc) with L = V_p m_c. Each α changes U at one q, each
pointing's numbers change L at one p, and all of L is changed by the two horns' own numbers and the shared.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from fringecal.arrays import Complex, Index, Real, as_complex, as_real
from fringecal.instrument.measurement import Factors, predicted
from fringecal.kernels.blocks import Block, over_detectors
from fringecal.kernels.derivatives import Derivatives, PlaneFisher

_MIRROR = np.array([1.0, -1.0])  # horn j's α enters U conjugated


def fisher_by_baseline(
    model: Factors, derivatives: Derivatives, blocks: Iterable[Block]
) -> Iterator[PlaneFisher]:
    """What `plane_fisher` gives for each plane in turn. All three arguments have the same planes."""
    (count, n_h, n_q), (*_, each, n_p) = model.alpha.shape, derivatives.pointing.shape
    size, (at_i, at_j, shared) = _columns(derivatives)
    # Detectors run last, as they do in the data.
    alpha, coupling = (
        np.zeros((count, n_h, n_h, 2, 2, n_q)),
        np.zeros((count, n_h, 2, size + each * n_p, n_q)),
    )
    rest, pointing = np.zeros((count, size, size + each * n_p)), np.zeros((count, n_p, each, each))
    for block in blocks:
        sums = _BaselineSums(model, derivatives, block)
        pointing += sums.pointing.sum(axis=1)
        for b, (i, j) in enumerate(zip(block.i, block.j, strict=True)):
            own, columns = sums.alpha[:, b], i * at_i + j * at_j + shared
            alpha[:, i, i] += own
            alpha[:, j, j] += own * np.outer(_MIRROR, _MIRROR)[..., None]
            alpha[:, i, j], alpha[:, j, i] = own * _MIRROR[:, None], own * _MIRROR[:, None, None]
            for horn, part, add in ((i, 0, np.add), (i, 1, np.add), (j, 0, np.add), (j, 1, np.subtract)):
                rows = coupling[:, horn, part]
                rows[:, columns] = add(rows[:, columns], sums.alpha_shared[:, b, part])
                add(rows[:, size:], sums.alpha_pointing[:, b, part], out=rows[:, size:])
            rest[:, columns[:, None], columns] += sums.shared[:, b]
            rest[:, columns, size:] += sums.shared_pointing[:, b]
    for plane in range(count):
        yield PlaneFisher(
            alpha[plane].transpose(4, 0, 2, 1, 3).reshape(n_q, 2 * n_h, 2 * n_h),
            np.moveaxis(coupling[plane].reshape(2 * n_h, -1, n_q), -1, 0),
            rest[plane],
            pointing[plane],
        )


def _columns(by: Derivatives) -> tuple[int, Index]:
    """How many columns a plane has before the pointings', and where those of `_changes` are among them.

    That is (i, j, 1) times the matrix returned.
    """
    n_h, start, columns = by.rows.shape[1], 0, []
    for own, shared in (
        (by.own_beta.shape[2], by.shared_beta.shape[2]),
        (by.own_rows.shape[2], len(by.shared_coherence)),
    ):
        columns += [(own, 0, start + k) for k in range(own)] + [(0, own, start + k) for k in range(own)]
        columns += [(0, 0, start + own * n_h + k) for k in range(shared)]
        start += own * n_h + shared
    return start, np.array(columns, int).reshape(-1, 3).T


def _changes(
    model: Factors, by: Derivatives, i: Index, j: Index, v: Complex, m: Complex
) -> tuple[Complex, Complex]:
    """δL, (plane, baseline, k, p, c), and δ ln V by a pointing's numbers, (plane, baseline, p, k)."""
    dv = [by.own_beta[:, i], by.own_beta[:, j].conj(), by.shared_beta[:, i] + by.shared_beta[:, j].conj()]
    at_i, at_j = (
        np.einsum("ebkca,eba->ebkc", by.halves[:, a], by.rows[:, b].conj()) for a, b in ((i, j), (j, i))
    )
    own = by.own_rows.shape[2]
    dm = [at_i[:, :, :own], at_j[:, :, :own].conj(), at_i[:, :, own:] + at_j[:, :, own:].conj()]
    changes = [
        (np.concatenate(dv, axis=2) * v[:, :, None])[..., None] * m[:, :, None],
        v[:, :, None, :, None] * model.at_pointings(np.concatenate(dm, axis=2)),
    ]
    return np.concatenate(changes, axis=2), (by.pointing[:, i] + by.pointing[:, j].conj()).mT


class _BaselineSums:
    """The blocks of each baseline's own Fisher matrix, all (plane, baseline, ...), with α as horn i's."""

    def __init__(self, model: Factors, derivatives: Derivatives, block: Block) -> None:
        u, v, m = model.on_baselines(block.i, block.j)
        shared, turned = _changes(model, derivatives, block.i, block.j, v, m)
        weight = np.broadcast_to(block.weight, block.fringe.shape)
        lead, count, (n_p, n_c, n_q) = u.shape[:2], shared.shape[2], weight.shape[2:]

        slopes = [predicted(part * u, v, m) for part in (1, 1j)]
        weighted = [weight * slope for slope in slopes]
        xx, xy, yy = (
            np.einsum("ebpcq,ebpcq->ebpq", weighted[a], slopes[b]) for a, b in ((0, 0), (0, 1), (1, 1))
        )
        marginal = np.stack([xx, xy, xy, yy], axis=3).reshape(*lead, n_p, 2, 2, n_q)
        self.alpha: Real = marginal.sum(axis=2)
        lever = as_real(turned[..., None])[:, :, None]
        self.alpha_pointing: Real = (lever @ marginal.swapaxes(2, 3)).reshape(*lead, 2, -1, n_q)
        flat = as_real(shared.reshape(*lead, count, n_p * n_c).mT)
        projected = np.stack([as_complex(w.reshape(*lead, -1, n_q).mT @ flat) for w in weighted], axis=2)
        self.alpha_shared: Real = 2 * (u[:, :, None, :, None] * projected).real.mT

        plain, twice = (over_detectors(weight, factor)[:, :, None] for factor in (abs(u) ** 2, u**2))
        pointing = turned.mT[..., None] * (v[..., None] * m)[:, :, None]
        shared_image, pointing_image = (2 * (plain * x.conj() + twice * x) for x in (shared, pointing))
        self.shared: Real = (
            shared.reshape(*lead, count, n_p * n_c) @ shared_image.reshape(*lead, count, n_p * n_c).mT
        ).real
        mixed = np.einsum("ebkpc,ebapc->ebkpa", shared, pointing_image).real
        self.shared_pointing: Real = mixed.reshape(*lead, count, n_p * turned.shape[-1])
        self.pointing: Real = np.einsum("ebapc,ebdpc->ebpad", pointing, pointing_image).real
