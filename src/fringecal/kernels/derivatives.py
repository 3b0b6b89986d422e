"""How the factors depend on the unknowns, in the form that the Fisher matrix needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fringecal.arrays import Complex, Real


@dataclass(frozen=True)
class Derivatives:
    """Axis k runs over the real numbers that one horn owns, that all share, or that one pointing owns.

    rows: (plane, horn, 2) and coherence: (channel, 2, 2) are the values in m_c[i, j] = row_i W_c row_j†.
    own_beta, shared_beta, pointing: δ ln β, each (plane, horn, k, pointing).
    own_rows: δrow, (plane, horn, k, 2). shared_coherence: δW, (k, channel, 2, 2). Channels are those of m.
    """

    rows: Complex
    coherence: Complex
    own_beta: Complex
    shared_beta: Complex
    own_rows: Complex
    shared_coherence: Complex
    pointing: Complex

    def of_planes(self, planes: slice) -> "Derivatives":
        by_plane = ("rows", "own_beta", "shared_beta", "own_rows", "pointing")
        return replace(self, **{name: getattr(self, name)[planes] for name in by_plane})

    @cached_property
    def halves(self) -> Complex:
        """h in δm_c[i, j] = h_i row_j† + row_i h_j†, own and then shared: (plane, horn, k, channel, 2)."""
        own = np.einsum("eika,cab->eikcb", self.own_rows, self.coherence)
        shared = np.einsum("eia,kcab->eikcb", self.rows, self.shared_coherence) / 2
        return np.concatenate([own, shared], axis=2)


@dataclass(frozen=True)
class PlaneFisher:
    """One focal plane's share of the Fisher matrix. The α of different detectors do not couple.

    The n other numbers that a plane sees come in the order of `Derivatives`, each group by owner and then k.

    alpha: (detector, 2 n_h, 2 n_h), over the real and imaginary part of each horn's δα/α.
    coupling: (detector, 2 n_h, n), between those and the other numbers.
    rest: (·, n), the rows of all those but the pointings'. pointing: (pointing, k, k).
    """

    alpha: Real
    coupling: Real
    rest: Real
    pointing: Real


class Effects(NamedTuple):
    """A change of all that a reading depends on; or slopes, of what changes by Re Σ slope × change.

    alpha and beta are δ ln α and δ ln β, rows and coherence are those of `Derivatives`, and the last three
    are kinds of unknown.
    """

    alpha: Complex
    beta: Complex
    rows: Complex
    coherence: Complex
    switch_leak: Complex
    compression: Real
    detector_offset: Real
