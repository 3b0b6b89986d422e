"""One pass over the residuals of readings, summed as those of fringes are."""

import numpy as np

from fringecal.arrays import Index, Real, ratio
from fringecal.data.readings.stored import ReadingData, Residuals
from fringecal.data.residual_sums import SAMPLE, Tally, beam_scores, scored
from fringecal.kernels.response import Response, Slopes
from fringecal.unknowns.model import Model


def tally_readings(data: ReadingData, model: Model) -> Tally:
    """A datum counts for the horns that are closed in it, or that are open if those are fewer.

    A datum's χ² includes an equal share of its reading's prior.
    """
    response, weights, rng = data.response(model), data.weights, np.random.default_rng(0)
    planes, n_c, (_, n_h, n_q) = (
        weights.planes,
        len(data.setup.modulation.weight),
        model.parameters.alpha.shape,
    )
    by_alpha, by_visit, by_output = (
        np.zeros((5, 2, n_h, n_q)),
        np.zeros((5, weights.n_p)),
        np.zeros((5, 2, n_c, n_q)),
    )
    found, samples = _Patterns(response), []
    for part in data.residuals(response):
        run, weight, patterns = part.block.run, part.weight, part.block.horn_fields.patterns
        square, used, fitted = weight * part.residual**2, weight > 0, part.measured - part.residual
        prior = ratio(((part.source - 1) / (weights.jitter or 1)) ** 2, used.sum(axis=(0, 2)))
        glitches = np.zeros(used.shape) if data.glitches is None else data.glitches[run]
        values = np.stack(
            [used, square + used * prior[:, None], square**2, weight * part.absorbed**2, glitches]
        )
        fewer = patterns.horn_open == (patterns.horn_open.mean(axis=1, keepdims=True) < 0.5)
        by_alpha[:, planes] += fewer.T.astype(float) @ values
        by_output[:, planes] += np.eye(n_c)[patterns.channel].T @ values
        np.add.at(by_visit.T, patterns.pointing, values.sum(axis=(1, 3)).T)
        found.add(part)
        picked = np.unravel_index(
            rng.integers(used.size, size=-(-SAMPLE * len(patterns) // len(weights.patterns))), used.shape
        )
        samples.append(np.stack([part.measured[picked], fitted[picked], weight[picked]]))
    sample = np.concatenate(samples, axis=1)
    sample = sample[:, rng.permutation(np.flatnonzero(sample[2]))[:SAMPLE]]
    sample[2] **= -0.5
    return found.tally(by_alpha, by_visit, by_output, sample)


class _Patterns:
    """The residuals' overlap with the changes that a fault would make, and the weighted squares of those."""

    def __init__(self, response: Response) -> None:
        self._response, self._slopes = response, Slopes(response, "horn_fields")
        (planes, n_h, n_q), weights = response.optics.alpha.shape, response.weights
        self._by_reading, self._by_cell = (
            np.zeros((2, len(weights.patterns))),
            np.zeros((2, planes, weights.n_p, n_q)),
        )
        self._by_detector, self._by_horn = np.zeros((2, planes, n_q)), np.zeros((2, planes, weights.n_p, n_h))

    def add(self, part: Residuals) -> None:
        response, horn_fields, weight, power = (
            self._response,
            part.block.horn_fields,
            part.weight,
            part.absorbed,
        )
        self._slopes.add(part.block, weight * part.residual, part.slope, power)
        lever = part.slope * power  # γ has taken up the residuals along this, and not along the power
        sums = np.stack([weight * part.residual * lever, weight * lever**2])
        self._by_reading[:, part.block.run] = sums.sum(axis=(1, 3))
        self._by_detector += (weight * power**4).sum(axis=1), weight.sum(axis=1)
        # One horn's field changes a power by 2 Re(F* δF), whose mean square is at most 2 P |δF|².
        own = (abs(horn_fields.strength) * abs(horn_fields.source * horn_fields.polarised) ** 2).sum(axis=2)
        own = own * (2 * weight * abs(power) * response.gain @ abs(response.optics.alpha.mT) ** 2)
        states = np.stack([own * horn_fields.patterns.horn_open, own * ~horn_fields.patterns.horn_open])
        for pointing, some in horn_fields.by_pointing:
            self._by_cell[:, :, pointing] += sums[:, :, some].sum(axis=2)
            self._by_horn[:, :, pointing] += states[:, :, some].sum(axis=2)

    def tally(self, by_alpha: Real, by_visit: Real, by_output: Real, sample: Real) -> Tally:
        response, slopes = self._response, self._slopes.total()
        weights, planes, patterns = response.weights, response.weights.planes, response.weights.patterns
        overlap, norm = self._by_reading
        norm = norm / (1 + norm * weights.jitter**2)  # the overlap has already been lessened so

        def grouped(members: Index, count: int = 0) -> Real:
            return np.stack([np.bincount(members, x, count) for x in (overlap, norm)])

        def score(sums: Real) -> Real:
            return scored(sums[0] ** 2, sums[1])

        leak, closed = slopes.switch_leak, self._by_horn[1].sum(axis=(0, 1))
        scores = {
            "channels": score(grouped(patterns.channel)),
            "offset": scored(slopes.detector_offset[planes] ** 2, self._by_detector[1]),
            "compression": scored(
                (slopes.compression[planes] * weights.brightest) ** 2, self._by_detector[0]
            ),
            "leak": scored(np.stack([leak.real, leak.imag]) ** 2, np.stack([closed] * 2)),
            "polarisation": score(grouped(patterns.pointing * by_output.shape[2] + patterns.channel)),
            "jitter": scored(overlap**2, norm),
        }
        by_power, cells = grouped(patterns.pointing, weights.n_p), score(self._by_cell)
        widths = np.zeros(slopes.beta.shape[:2])
        log_beam = np.log(abs(response.optics.beta) + 1e-300)
        widths[planes] = beam_scores(slopes.beta[planes].real, self._by_horn[0].mT, log_beam)
        drift = ratio(by_power[0] ** 2, by_power[1])
        sums = by_alpha, by_visit, by_output, float(cells.mean()), cells.size
        return Tally(*sums, drift, widths, by_power, scores, sample, is_of_readings=True)
