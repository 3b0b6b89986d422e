"""The predicted leakage against that of simulated maps."""

from dataclasses import replace

import first_principles
import numpy as np
import pytest
import sky_maps
from laboratory import observed
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

import fringecal

HARMONICS = {"eq35": [4], "with_2theta": [4, 2]}
BANDS = [(30, 60), (60, 100), (100, 130)]
MANY_SOLVES = 48


class Experiment:
    """Nine horns and two detectors a plane. Without steps, the sky is seen at twelve all round."""

    def __init__(self, **settings):
        config = fringecal.load_config(overrides={"base": {"n_q": 2}} | settings)
        (self.observation, truth), self.rng = observed(config, 0), np.random.default_rng(1)
        self.given, self.truth = self.observation.setup, truth.all_values
        self.steps = np.radians(config.observing.plate_steps_deg or np.arange(0, 180, 15))
        self.planes = slice(2 if config.instrument.planes == "both" else 1)
        self.solution = fringecal.solve(self.observation)
        self.predicted = fringecal.leakage(self.solution)
        self.true = sky_maps.transfer(self.world(self.truth), self.planes)

    def world(self, values):
        return sky_maps.world_at(self.steps, self.given, values)

    def nominal(self):
        """With each detector's gain as it was solved."""
        solved, design = (
            self.world(x) for x in (self.solution.model.all_values, self.solution.model.unknowns.nominal)
        )
        return replace(
            design, gain=design.gain * np.sqrt((abs(solved.gain) ** 2).mean(axis=1, keepdims=True))
        )

    def mapped(self, sky, world, ways):
        """For each way of demodulating, EE, BB and the weight of each mode."""
        power, assumed = sky_maps.observe(sky, self.true), sky_maps.transfer(world, self.planes)
        made = (sky_maps.make_maps(power, assumed, self.steps, HARMONICS[way]) for way in ways)
        return [(*sky_maps.powers(maps), weight) for maps, weight in made]

    def ratios(self, found, weight, name, way, sources):
        """In each band, what was found over what is predicted."""
        predicted = sky_maps.on_modes(
            self.predicted[name].sel(demodulation=way, source=sources).sum("source")
        )
        return [
            sky_maps.band_mean(found, weight, *band) / sky_maps.band_mean(predicted, weight, *band)
            for band in BANDS
        ]

    def solved_again(self, count):
        """With other noise. A few combinations of it set the plate's errors, so its scatter over the solves
        is made exact in those, which takes most of the sample variance out of the mean leakage.
        """
        sigma, exact = self.observation.sigma[:, None], first_principles.fringes_of(self.given, self.truth)
        is_read = np.isfinite(self.observation.fringe)
        slopes = [
            (first_principles.fringes_of(self.given, self.truth | {name: self.truth[name] + step}) - exact)
            / sigma
            for name in ("hwp_jones", "horn_jones")
            for step in 1e-6 * np.r_[np.eye(4), 1j * np.eye(4)].reshape(8, 2, 2)
        ]
        basis = np.linalg.qr(np.array(slopes)[:, is_read].T)[0]
        for amounts in ortho_group.rvs(count, random_state=self.rng)[:, : len(slopes)] * count**0.5:
            noise, white = np.full(exact.shape, np.nan), self.rng.standard_normal(is_read.sum())
            noise[is_read] = white + basis @ (amounts - white @ basis)
            yield fringecal.solve(replace(self.observation, fringe=exact + sigma * noise))


# One plane needs the source at several angles to tell the response to I from that to Q and U.
STEPPED = {
    "instrument": {"planes": "x"},
    "observing": {"plate_steps_deg": list(range(0, 91, 15)), "source_angles_deg": [0, 45, 90]},
}


@pytest.mark.parametrize(
    ("settings", "ways"), [({}, ["eq35"]), (STEPPED, list(HARMONICS))], ids=["spinning", "stepped"]
)
def test_false_b_modes_are_as_predicted_with_the_nominal_beams_and_with_solved_ones(settings, ways, draws):
    experiment, count = Experiment(**settings), draws(32, MANY_SOLVES)
    spectra, rng, sources = experiment.predicted, experiment.rng, ["T", "E", "TE"]
    nominal = experiment.mapped(sky_maps.draw_sky(spectra, rng, 8), experiment.nominal(), ways)
    solved = [
        experiment.mapped(sky_maps.draw_sky(spectra, rng, 2), experiment.world(one.model.all_values), ways)
        for one in experiment.solved_again(count)
    ]
    for number, way in enumerate(ways):
        before = experiment.ratios(*nominal[number][1:], "delta_cl_bb_uncalibrated", way, sources)
        after = [experiment.ratios(*one[number][1:], "delta_cl_bb_expected", way, sources) for one in solved]
        assert_allclose([*before, np.mean(after)], 1, atol=0.25, err_msg=way)
        # One band's mean over the solves rests on few errors, and gets two standard errors of many more.
        assert (abs(np.mean(after, axis=0) - 1) < 0.25 + 2 * np.std(after, axis=0) / MANY_SOLVES**0.5).all()


def test_errors_of_the_beams_shape_change_the_spectra_as_predicted_at_each_l():
    """The plate is perfect, and the horns are out of place and mix the polarisations."""
    errors = {"h": 0, "xi": 0, "horn_position_m": 3e-4, "g": 0.15, "e": 0.02}
    experiment = Experiment(errors=errors, instrument={"integrate_detector_area": True})
    spectra, world = experiment.predicted, experiment.nominal()
    sky = sky_maps.draw_sky(spectra, experiment.rng, 64, lensing=True)
    [(ee, bb, weight)], before = experiment.mapped(sky, world, ["eq35"]), sky_maps.powers(sky)
    for name, change in (("ee", ee - before[0]), ("bb", bb - before[1])):
        ratios = experiment.ratios(change, weight, f"delta_cl_{name}_uncalibrated", "eq35", spectra.source)
        assert_allclose(ratios, 1, atol=0.25, err_msg=name)
    share = (spectra.delta_cl_ee_uncalibrated.sel(demodulation="eq35").sum("source") / spectra.cl_ee).sel(
        l=[45, 115]
    )
    assert share[1] / share[0] > 1.5  # which no single ε could give
