"""The rows of the Jacobian of readings."""

import numpy as np

from fringecal.arrays import Complex, Real, ratio
from fringecal.instrument.combining import HornFields, detected
from fringecal.kernels.derivatives import Derivatives
from fringecal.kernels.response import Response


def local_size(n_h: int) -> int:
    """A detector's own numbers: the two parts of each δα/α, then κ, and then its offset."""
    return 2 * n_h + 2


def reading_rows(response: Response, by: Derivatives, coherence: Complex, run: slice) -> tuple[Real, Real]:
    """For readings at one pointing, over σ: the slopes (plane, detector, column, reading), and those by γ."""
    optics, patterns = response.optics, response.weights.patterns[run]
    horn_fields, pointing, (planes, n_h, n_q) = (
        optics.horn_fields(patterns),
        patterns.pointing[0],
        optics.alpha.shape,
    )
    fields, root = optics.fields(horn_fields), np.sqrt(response.weights.weight[run])
    power = detected(horn_fields, fields) * response.gain
    scale = root * (1 - 2 * response.compression * power)
    back = _back(
        optics.combiner, horn_fields, fields.conj() * (scale * response.gain)[:, None, :, None, None]
    )

    def last(values: Complex) -> Complex:
        """From (plane, reading, k, ·) to (plane, 1, ·, k, reading)."""
        return np.ascontiguousarray(values.transpose(0, 3, 2, 1)[:, None])

    def split(values: Complex) -> Real:
        """The slopes by the real and the imaginary part of what they multiply, on a new last axis but one."""
        return np.stack([values.real, -values.imag], axis=-2)

    def both(slopes: Complex) -> Real:
        return np.stack([slopes.real, slopes.imag], axis=-1)[:, None]

    doubled, bare = (
        (back * last(2 * horn_fields.strength * horn_fields.polarised)).sum(axis=3),
        back * last(horn_fields.passed),
    )
    by_log = split(doubled * last(horn_fields.passed)[:, :, :, 0])
    flat = by_log.reshape(planes, n_q, 2 * n_h, -1)
    moved = np.einsum("erka,eija->eijkr", 2 * horn_fields.strength * horn_fields.vector, by.own_rows)
    lever = np.einsum(
        "erkax,nrx->enakr",
        horn_fields.lever,
        coherence[:, patterns.channel].reshape(len(coherence), len(patterns), 4),
    )
    gathered = (optics.rows.mT[:, None] @ bare.reshape(planes, n_q, n_h, -1)).reshape(
        planes, n_q, -1, len(patterns)
    )
    shared_beta, by_own = (
        both(x[..., pointing].swapaxes(1, 2)).reshape(planes, 1, x.shape[2], 2 * n_h) @ flat
        for x in (by.shared_beta, by.pointing)
    )
    parts = [
        flat,
        -ratio(root * power**2, response.weights.brightest[:, None]).mT,
        root.mT,
        both(by.own_beta[..., pointing]) @ by_log,
        shared_beta,
        sum((bare[:, :, :, None, k] * moved[:, None, :, :, k]).real for k in range(bare.shape[3])),
        np.einsum(
            "eqxr,enxr->eqnr", gathered, lever.reshape(planes, len(coherence), *gathered.shape[2:])
        ).real,
        split(doubled * last(horn_fields.source * ~patterns.horn_open[:, None])[:, :, :, 0]),
        by_own,
    ]
    shaped = [np.reshape(part, (planes, n_q, np.size(part) // root.size, len(patterns))) for part in parts]
    return np.concatenate(shaped, axis=2), (scale * power).mT


def _back(combiner: Complex, horn_fields: HornFields, pulled: Complex) -> Complex:
    """Σ pulled × combiner over the tones and the face's modes: (plane, detector, horn, k, reading)."""
    planes, _, count, modes, _, n_q = pulled.shape
    if horn_fields.tones is not None:
        combiner = combiner * horn_fields.tones[:, 0, 0, :, None, None]
    left = combiner.transpose(0, 4, 2, 1, 3).reshape(planes, n_q, combiner.shape[2], -1)
    right = pulled.transpose(0, 5, 1, 4, 3, 2).reshape(planes, n_q, -1, modes * count)
    return (left @ right).reshape(planes, n_q, -1, modes, count)
