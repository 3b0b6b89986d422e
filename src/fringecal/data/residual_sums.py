"""One pass over the residuals of stored data, summed by horn, detector, pointing and channel."""

from dataclasses import dataclass

import numpy as np

from fringecal.arrays import Complex, Real, add_by_horn, ratio
from fringecal.data.stored import StoredData
from fringecal.instrument.measurement import Factors, predicted
from fringecal.kernels.blocks import over_detectors, sum_over

COUNT, CHI2, FOURTH, SIGNAL, GLITCHES = range(5)
SAMPLE = 4000


@dataclass(frozen=True)
class Tally:
    """Axis 0 of the sums holds the data used, Σ z² and Σ z⁴ of z = residual/σ, Σ (fit/σ)², and the glitches.

    by_alpha: (5, plane, horn, detector), where each datum counts for both its horns.
    by_pointing: (5, pointing). by_output: (5, plane, channel, detector).
    patterned: χ² per number of the part of the residuals that has a fringe's pattern across the detectors.
    For white noise it is χ² per datum. patterns: how many such numbers there are.
    drift: (pointing,) and widths: (plane, horn), the χ² that the source's power there, or that beam's width,
    would remove if it alone were freed. Noise gives each at most 1 on average.
    by_power: (2, pointing), the sums of weight × fit × residual and of weight × fit² behind `drift`.
    scores: likewise for the patterns of `_Patterns`, by name.
    sample: (3, n), the measured value, fitted value and σ of some data picked at random.
    is_of_readings: a pattern is then a detector's power at one pointing, and holds only part of a misfit.
    """

    by_alpha: Real
    by_pointing: Real
    by_output: Real
    patterned: float
    patterns: int
    drift: Real
    widths: Real
    by_power: Real
    scores: dict[str, Real]
    sample: Real
    is_of_readings: bool = False

    @property
    def total(self) -> Real:
        return self.by_pointing.sum(axis=1)

    @property
    def has_whole_patterns(self) -> bool:
        """Whether all of a misfit lies in `patterned`, so that the rest of χ² gives the noise."""
        return not self.is_of_readings

    def groups(self) -> dict[str, Real]:
        """The sums for each horn, detector (plane by plane), pointing and channel: (5, members)."""
        return {
            "horn": self.by_alpha.sum(axis=(1, 3)),
            "detector": self.by_output.sum(axis=2).reshape(5, -1),
            "pointing": self.by_pointing,
            "channel": self.by_output.sum(axis=(1, 3)),
        }


def tally(data: StoredData, model: Factors) -> Tally:
    n_b, _, n_p, n_c, n_q = data.observation.fringe.shape
    by_alpha, by_pointing = np.zeros((5, *model.alpha.shape)), np.zeros((5, n_p))
    by_output, patterned, patterns, samples = np.zeros((5, 2, n_c, n_q)), 0.0, 0, []
    along, rng = np.zeros((2, *model.beta.shape)), np.random.default_rng(0)
    planes, found, position = data.planes, _Patterns(), data.setup.instrument.horn_position
    centred = position - position.mean(axis=0)
    for i, j, fringe, weight, glitches in data.blocks():
        u, v, m = model.of_planes(planes).on_baselines(i, j)
        fitted = predicted(u, v, m)
        residual = fringe - fitted
        weighted = residual * weight
        square = np.multiply(residual, weighted, out=residual)
        signal = fitted * fitted * weight
        overlap, power = np.einsum("ebpcq,ebpcq->ebp", weighted, fitted), signal.sum(axis=(3, 4))
        add_by_horn(along[0, planes], i, j, overlap)
        add_by_horn(along[1, planes], i, j, power)
        for kind, values in enumerate((weight > 0, square, square * square, signal, glitches)):
            if values is not None:
                summed = sum_over(values, fringe.shape, (2,))
                add_by_horn(by_alpha[kind, planes], i, j, summed.sum(axis=2))
                by_output[kind, planes] += summed.sum(axis=1)
                by_pointing[kind] += sum_over(values, fringe.shape, (0, 1, 3, 4))
        weight = np.broadcast_to(weight, fringe.shape)
        norm = over_detectors(weight, abs(u) ** 2).real
        projected = over_detectors(weighted, u)
        patterned += ratio(abs(projected) ** 2, norm).sum()
        found.add(
            projected * v[..., None],
            norm * abs(v[..., None]) ** 2,
            overlap,
            power,
            (centred[i] * centred[j]).sum(axis=1),
        )
        patterns += int(np.count_nonzero(norm))
        picked = np.unravel_index(rng.integers(fringe.size, size=-(-SAMPLE * len(i) // n_b)), fringe.shape)
        samples.append(np.stack([fringe[picked], fitted[picked], weight[picked]]))
    sample = np.concatenate(samples, axis=1)
    sample = sample[:, rng.permutation(np.flatnonzero(sample[2]))[:SAMPLE]]
    sample[2] **= -0.5
    return Tally(
        by_alpha,
        by_pointing,
        by_output,
        patterned / patterns,
        patterns,
        ratio(along[0].sum(axis=(0, 1)) ** 2, 2 * along[1].sum(axis=(0, 1))),
        beam_scores(along[0], along[1], np.log(abs(model.beta) + 1e-300)),
        along.sum(axis=(1, 2)) / 2,
        found.scores(),
        sample,
    )


class _Patterns:
    """The residuals' overlap with the fringes' own form, where each of these has its own amplitude:

    channels: each plane and channel. polarisation: each of those at each pointing. baselines: each plane and
    baseline, for all channels together. jones: each plane, baseline and channel, with a phase as well.
    face: one number, with the form that a detector's face gives.
    """

    def __init__(self) -> None:
        self._overlap: Real | float = 0.0
        self._norm: Real | float = 0.0
        self._face = np.zeros(2)
        self._by_baseline: dict[str, list[Real]] = {"baselines": [], "jones": []}

    def add(self, projected: Complex, norm: Real, overlap: Real, power: Real, lever: Real) -> None:
        """Weighted: Σ_q of residual × U V and of |U V|², and Σ_qc of fit × residual and of fit².

        lever: x_i·x_j, which is what the horns' gains cannot take up of a baseline's length squared.
        """
        self._face += overlap.sum(axis=(0, 2)) @ lever, power.sum(axis=(0, 2)) @ lever**2
        self._overlap, self._norm = (
            self._overlap + projected.real.sum(axis=1),
            self._norm + norm.sum(axis=1) / 2,
        )
        self._by_baseline["baselines"].append(scored(overlap.sum(axis=2) ** 2, power.sum(axis=2)))
        both = projected.sum(axis=2)
        self._by_baseline["jones"] += [
            scored(part**2, norm.sum(axis=2) / 2) for part in (both.real, both.imag)
        ]

    def scores(self) -> dict[str, Real]:
        overlap, norm = np.asarray(self._overlap), np.asarray(self._norm)
        shared = {
            "channels": scored(overlap.sum(axis=1) ** 2, norm.sum(axis=1)),
            "polarisation": scored(overlap**2, norm),
        }
        shared["face"] = scored(self._face[:1] ** 2, self._face[1:])
        return shared | {name: np.concatenate(parts) for name, parts in self._by_baseline.items()}


def scored(square: Real, norm: Real) -> Real:
    """The χ² that each pattern would remove, from its overlap squared, for those that have data."""
    return square[norm > 0] / norm[norm > 0]


def beam_scores(overlap: Real, signal: Real, log_beam: Real) -> Real:
    """`Tally.widths`, from Σ weight × fit × residual and Σ weight × fit², each on (plane, horn, pointing).

    A width changes ln |β| in proportion to itself, and α takes up the mean of that.
    """
    lever = log_beam - ratio((signal * log_beam).sum(axis=2), signal.sum(axis=2))[..., None]
    return ratio((overlap * lever).sum(axis=2) ** 2, (signal * lever**2).sum(axis=2))
