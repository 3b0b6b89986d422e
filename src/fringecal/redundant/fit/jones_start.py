"""Starting points for the Jones fit, from scalar fits of the two parallel hands.

Each of those has its own degeneracies, so the phase of y against x is still off by a plane across the array.
Only the sky can tell that plane, and how it does depends on how polarised the sky is.
"""

import numpy as np

from fringecal.arrays import Complex
from fringecal.redundant.baselines.products import Products
from fringecal.redundant.fit.descent import Samples
from fringecal.redundant.fit.scalar import ScalarModel


def _plane(scalar: ScalarModel, matrix: Complex) -> Complex:
    """The degenerate phase factors u for which the Hermitian `matrix` is most like u u†."""
    leading = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))[1][..., -1]
    return np.exp(1j * scalar.free.phase_part(leading))


def _calibrated(scalar: ScalarModel, hands: Complex, samples: Samples) -> Complex:
    """(sample, baseline, 2, 2): the correlations over their noise, with the gains' phases taken out."""
    d, turns = scalar.design, np.exp(1j * np.angle(hands))
    signal = (samples.data * np.sqrt(samples.weight)).reshape(len(hands), -1, 2, 2)
    return signal * turns.conj()[:, d.i, :, None] * turns[:, d.j, None, :]


def _plane_from_intensity(scalar: ScalarModel, signal: Complex) -> Complex:
    """For a weakly polarised sky, where xx and yy are alike."""
    d = scalar.design
    matrix = np.zeros((len(signal), len(d.antennas), len(d.antennas)), complex)
    matrix[:, d.i, d.j] = signal[..., 1, 1] * signal[..., 0, 0].conj()
    return _plane(scalar, matrix + matrix.conj().mT)


def _plane_from_cross_hands(scalar: ScalarModel, signal: Complex) -> Complex:
    """For a strongly polarised one: within a group, yx turns with u_i and xy against u_j."""
    d = scalar.design
    table = np.zeros((len(signal), len(d.antennas), 2, len(d.groups)), complex)
    table[:, d.i, 0, d.group], table[:, d.j, 1, d.group] = signal[..., 1, 0], signal[..., 0, 1].conj()
    rows = table.reshape(len(signal), len(d.antennas), -1)
    return _plane(scalar, rows @ rows.conj().mT)


def _as_correlations(products: Products, samples: Samples) -> Samples:
    """Stokes visibilities as xx, xy, yx and yy, with those that were not measured taken as zero."""
    if products.correlations:
        return samples
    table = products.sky.reshape(-1, 4)
    variance = 1 / samples.weight @ abs(table) ** 2
    return Samples(samples.data @ table, np.where(variance > 0, 1 / variance, 0))


def _with_equal_cross_hands(scalar: ScalarModel, hands: Complex, samples: Samples) -> Complex:
    """A sky without V has xy = yx, which tells the plane's offset too."""
    sums = scalar.design.by_group(_calibrated(scalar, hands, samples))
    offset = np.angle((sums[..., 1, 0] * sums[..., 0, 1].conj()).sum(axis=1)) / 2
    return hands * np.exp(1j * offset[:, None, None] * np.array([0, 1]))


def diagonal_starts(scalar: ScalarModel, products: Products, samples: Samples) -> list[Complex]:
    """A few sets of gains (sample, antenna, feed)."""
    samples = _as_correlations(products, samples)
    x, y = (scalar.fit(Samples(samples.data[..., k], samples.weight[..., k])).gains for k in (0, 3))
    if not products.correlations and products.stokes < 3:
        return [np.stack([x, y], axis=-1)]
    signal = _calibrated(scalar, np.stack([x, y], axis=-1), samples)
    planes = [_plane_from_intensity(scalar, signal)]
    if not products.correlations and products.stokes == 3:
        # U alone cannot be parted into xy and yx. Equal feeds are tried instead, and two offsets.
        planes += [1j * planes[0], scalar.free.correction(y / x)]
    elif products.stokes > 2:
        planes.append(_plane_from_cross_hands(scalar, signal))
    starts = [np.stack([x, y * plane], axis=-1) for plane in planes]
    if products.correlations and products.stokes == 3:
        return [_with_equal_cross_hands(scalar, hands, samples) for hands in starts]
    return starts
