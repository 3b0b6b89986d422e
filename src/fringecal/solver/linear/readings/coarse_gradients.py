"""The chain rule for a whole batch of one plane's slopes, in their own precision and without copying them."""

import numpy as np

from fringecal.arrays import Real, blocks, shares
from fringecal.instrument.combining import at_pointings
from fringecal.kernels.response import HornFieldSlopes
from fringecal.solver.linear.readings.free_parameters import FreeParameters
from fringecal.solver.linear.readings.source_power import SourcePowers
from fringecal.unknowns.model import Model

HERMITIAN = np.array([[1, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0]])  # a basis of flat W


class CoarseGradients:
    """Gradients run over `FreeParameters.indices`, `SourcePowers.patterns`, and the entries of every W.

    Those by the numbers that change W are left at zero, as the entries give them.
    mean: (horn × 2, number), each number's mean effect on the logarithm of each horn's field.
    """

    def __init__(
        self, model: Model, free: FreeParameters, sources: SourcePowers, plane: int, dtype: type
    ) -> None:
        self._free, self._plane, by = free, plane, model.derivatives
        own, shared, pointing = (
            np.stack([x[plane].real, -x[plane].imag]).astype(np.finfo(dtype).dtype)
            for x in (by.own_beta, by.shared_beta, by.pointing)
        )
        _, n_h, _, n_p = own.shape
        self._own, self._rows = own, by.own_rows[plane]
        self._shared = shared.transpose(2, 3, 1, 0).reshape(shared.shape[2], 2 * n_h * n_p)
        self._pointing = pointing.transpose(3, 2, 1, 0).reshape(n_p, pointing.shape[2], 2 * n_h)

        power = at_pointings(model.setup, by.coherence)[..., plane, plane].real
        roll, coherence = (
            np.ones((1, n_p)) if model.setup.roll is None else model.setup.roll,
            np.zeros_like(by.coherence),
        )
        coherence[:, plane, plane] = (roll @ power).ravel() / (2 * np.sum(power**2))
        share, source, means = (
            shares(free.seen.pointing * 1.0, 0),
            sources.patterns.T @ sources.shares / 2,
            [],
        )
        for some in blocks(2 * n_h, n_h * n_p, 2**21):
            parts = np.eye(2 * n_h)[:, some] * np.tile([1, -1], n_h)[:, None]
            real, nothing = parts[0::2].sum(axis=0), np.zeros((n_h, 2, parts.shape[1]), complex)
            slopes = HornFieldSlopes(
                np.multiply.outer(share, parts)[None],
                nothing[None],
                coherence[..., None] * real,
                nothing[:, 0],
            )
            means.append(self._plain(slopes, np.outer(real, source)))
        self.mean = np.concatenate(means)
        self._quick_mean = self.mean.astype(own.dtype)

    def _plain(self, slopes: HornFieldSlopes, source: Real) -> Real:
        unknowns, (beta, rows, coherence, leak) = self._free.unknowns, slopes
        indices, beta, rest = unknowns.indices, beta[0], np.zeros((unknowns.size, len(source)))
        by_horn = (beta[:, part::2].swapaxes(0, 1) for part in range(2))
        rest[indices.own_beta[self._plane]] = sum(x @ y for x, y in zip(self._own, by_horn, strict=True))
        rest[indices.shared_beta] = self._shared @ beta.reshape(-1, len(source))
        rest[indices.pointing] = self._pointing @ beta
        rest[indices.rows[self._plane]] = (self._rows @ rows[0]).real
        if span := unknowns.spans.get("switch_leak"):
            rest[span] = np.stack([leak.real, -leak.imag], axis=1).reshape(-1, len(source))
        entries = (HERMITIAN @ coherence.reshape(len(coherence), 4, -1)).real.reshape(-1, len(source))
        return np.hstack([rest[self._free.indices].T, source, entries.T])

    def centred(self, slopes: HornFieldSlopes, source: Real) -> Real:
        """(batch, number), for steps in which α undoes each number's `mean`. source: (batch, pattern)."""
        by_horn = slopes.beta[0].sum(axis=0)
        by_horn[1::2] *= -1
        return self._plain(slopes, source) - by_horn.T @ self._quick_mean
