"""Instruments drawn from the `lab` tolerances and observed by the slow twin, and the errors of their fits."""

from dataclasses import replace

import first_principles
import numpy as np

import fringecal
from fringecal.analysis.residuals import PARAMETERS, class_numbers, difference
from fringecal.arrays import real_parts
from fringecal.data.weighing import first_weighed
from fringecal.instrument.layouts import sunflower_directions
from fringecal.instrument.readings import Readings
from fringecal.simulation.noise import reading_sigma
from fringecal.simulation.observing import draw_campaign, draw_recording
from fringecal.solver.descent.levenberg_marquardt import descend
from fringecal.solver.linear.direct import DirectEquations
from fringecal.unknowns.gauge import in_gauge
from fringecal.unknowns.model import parameters_of

ANGLES = np.arange(0, 30.1, 0.5)
# A beam that falls faster than a Gaussian, as a corrugated horn's does.
TABLE = np.column_stack(
    [ANGLES, 0.5 ** ((ANGLES / 6.3) ** 2 + 0.02 * (ANGLES / 6.3) ** 4 / (1 + (ANGLES / 20) ** 2))]
).tolist()
SKY = sunflower_directions(200, np.radians(12))


def config_of(**changes):
    """16 horns and 12 detectors of the laboratory's preset, with a tabulated beam."""
    spread = [[0.012 * (q % 4) - 0.018, 0.015 * (q // 4) - 0.015] for q in range(12)]
    settings = {
        "instrument": {"preset": "laboratory", "primary_profile": TABLE, "detector_positions_m": spread}
    }
    settings |= {"base": {"n_h": 16, "t_b": 0.25}}
    for section, keys in changes.items():
        settings[section] = settings.get(section, {}) | keys if isinstance(keys, dict) else keys
    return fringecal.load_config(overrides=settings)


def observed(config, seed, change=None):
    """An observation whose fringes are the twin's, and the truth.

    change: makes other values from the true ones.
    """
    rng = np.random.default_rng(seed)
    campaign = draw_campaign(config, config.base, rng)
    truth = campaign.true_model(config.solver)
    truth = truth.with_values(**change(truth.all_values)) if change else truth
    fringe = first_principles.fringes_of(campaign.setup, truth.all_values)
    fringe += campaign.sigma[:, None] * rng.standard_normal(fringe.shape)
    fringe[:, [config.instrument.planes not in ("both", plane) for plane in "xy"]] = np.nan
    return replace(campaign.blank(), fringe=fringe), truth


def read(config, seed, change=None):
    """Readings whose powers are the twin's, and the truth. The config's `observing.data` says which.

    change: makes other values from the true ones, `detector_offset` among them.
    """
    rng = np.random.default_rng(seed)
    recording = draw_recording(config, config.base, rng)
    given, patterns, truth = recording.setup, recording.patterns, recording.true_model(config.solver)
    truth = truth.with_values(**change(truth.all_values)) if change else truth
    values, source, absorbed = truth.all_values, recording.source[:, None, None], None
    steady = first_principles.readings_of(given, values, patterns)
    if config.observing.photon_net_uk_sqrt_s:
        squared = replace(given, modulation=replace(given.modulation, weight=given.modulation.weight**2))
        absorbed = source * first_principles.readings_of(squared, values, patterns)
    sigma = reading_sigma(config.observing, given.modulation, patterns, config.base.t_b, absorbed)
    power = source * steady
    power -= values["compression"] * power**2 / abs(steady).max(axis=0)
    power += values["detector_offset"] + sigma * rng.standard_normal(power.shape)
    power[:, [config.instrument.planes not in ("both", plane) for plane in "xy"]] = np.nan
    return Readings(given, patterns.horn_open, patterns.pointing, patterns.channel, power, sigma), truth


def pulls(solution, truth):
    """By class of Table 2 and by further kind, (fitted − true)/σ wherever there are data."""
    truth, fitted = in_gauge(truth, solution.anchors), solution.model
    errors = difference(parameters_of(fitted.values), parameters_of(truth.values))
    seen = parameters_of(
        {
            k.name: np.broadcast_to(
                solution.seen.over(k.owner, len(k.dims))
                * (1 + 1j if np.iscomplexobj(fitted.value(k.name)) else 1),
                fitted.value(k.name).shape,
            )
            for k in fitted.unknowns.reported
        }
    )
    classes = zip(PARAMETERS, *map(class_numbers, (errors, solution.sigma, seen)), strict=True)
    found = {name: error[mask != 0] / sigma[mask != 0] for name, error, sigma, mask in classes}
    for kind in fitted.unknowns.reported:
        if kind.name in solution.further:
            pull = (fitted.value(kind.name) - truth.value(kind.name)) / solution.sigmas[kind.name]
            found[kind.name] = real_parts(
                pull[np.broadcast_to(solution.seen.over(kind.owner, pull.ndim), pull.shape)]
            )
    return found


def beam_error(beam, true):
    """For I = Q = 1, after one overall scale."""
    ours, true = (np.asarray(x, float)[:, :, :2].sum(axis=2) for x in (beam, true))
    return np.linalg.norm(ours * np.vdot(ours, true) / np.vdot(ours, ours) - true) / np.linalg.norm(true)


def beam_check(solution, truth, sky=SKY):
    """The beam's pulls by Stokes parameter, and its error before and after."""
    ours = fringecal.beam(solution, sky)
    planes = ["xy".index(plane) for plane in ours.plane.values]
    true = first_principles.world_of(truth.unknowns.given, truth.all_values).beam(sky)[planes]
    by_stokes = np.moveaxis(((ours.beam - true) / ours.beam_sigma).values, 2, 0).reshape(3, -1)
    return by_stokes, beam_error(ours.beam_nominal, true), beam_error(ours.beam, true)


def chi2_from_the_truth(observation, solution, truth):
    """Where a descent ends that starts at the truth. For an observation without a face or a band."""
    data = first_weighed(observation, is_robust=False)
    gain = np.einsum("iee->ei", truth.value("horn_jones"))[..., None]
    start = truth.with_values(
        alpha=truth.value("alpha") * gain, horn_jones=truth.value("horn_jones") / gain.swapaxes(0, 1)
    )
    return descend(data, start, DirectEquations, solution.dof, 300, lambda _: None).chi2
