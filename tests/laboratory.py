"""Instruments drawn from the `lab` tolerances and observed by the slow twin, and the errors of their fits."""

from dataclasses import replace

import first_principles
import numpy as np
import xarray as xr
from scipy.optimize import least_squares

import fringecal
from fringecal.analysis.residuals import PARAMETERS, class_numbers, difference
from fringecal.arrays import real_parts
from fringecal.cli import main
from fringecal.data.readings.stored import stored
from fringecal.data.readings.weighing import reweighed
from fringecal.data.weighing import first_weighed
from fringecal.files.results.solutions import open_calibration
from fringecal.instrument.layouts import sunflower_directions
from fringecal.instrument.readings import Readings
from fringecal.simulation.noise import reading_sigma
from fringecal.simulation.observing import draw_campaign, draw_recording
from fringecal.solver.descent.levenberg_marquardt import descend
from fringecal.solver.linear.direct import DirectEquations
from fringecal.solver.linear.readings.dense import DenseEquations
from fringecal.unknowns.catalogue import source_jitter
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
            sigma = solution.sigmas[kind.name]
            seen = np.broadcast_to(solution.seen.over(kind.owner, sigma.ndim), sigma.shape)
            error = np.asarray(fitted.value(kind.name) - truth.value(kind.name))
            found[kind.name] = real_parts(error[seen]) / real_parts(sigma[seen])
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


def reference_beam_errors(folder, name, truth, tmp_path):
    """Of a reference file, through the commands: the error before and after, and that of the shape."""
    solution, beam = tmp_path / "solution.nc", tmp_path / "beam.nc"
    assert main(["solve", str(folder / f"{name}.nc"), "--out", str(solution), "--quiet"]) == 0
    assert (
        main(["beam", str(solution), "--directions", str(folder / "directions.csv"), "--out", str(beam)]) == 0
    )
    ours, true = xr.load_dataset(beam), xr.load_dataset(folder / f"{truth}_truth.nc").beam.values
    assert ours.beam.dims == ("plane", "channel", "stokes", "detector", "direction")
    assert 0.6 < ((ours.beam - true) / ours.beam_sigma).std() < 1.5

    # The shape: what is left after the linear map of the sky that fits best.
    calibration, sky = open_calibration(solution), ours.direction_cosine.values

    def mapped(x):
        moved = sky + 1e-3 * (x[:2] + 10 * sky @ x[2:6].reshape(2, 2))
        return (1 + x[6] / 100) * calibration.beam(calibration.model, moved, np.arange(12), 1e-4)

    best = least_squares(lambda x: (mapped(x) - true)[:, :, :2].sum(axis=2).ravel(), np.zeros(7), max_nfev=3)
    return [beam_error(one, true) for one in (ours.beam_nominal, ours.beam, mapped(best.x))]


def _as_fitted(truth):
    """With 1 − g in α, as a descent has it."""
    gain = np.einsum("iee->ei", truth.value("horn_jones"))[..., None]
    return truth.with_values(
        alpha=truth.value("alpha") * gain, horn_jones=truth.value("horn_jones") / gain.swapaxes(0, 1)
    )


def chi2_from_the_truth(observation, solution, truth):
    """Where a descent ends that starts at the truth. For an observation without a face or a band."""
    data = first_weighed(observation, is_robust=False)
    return descend(data, _as_fitted(truth), DirectEquations, solution.dof, 300, lambda _: None).chi2


def chi2_of_readings_from_the_truth(readings, solution, truth):
    data, model = stored(readings, source_jitter(solution.tolerances), is_robust=False), _as_fitted(truth)
    data = reweighed(data, model, solution.dof, is_first=True)[0]
    for enough in (3, 0):
        found = descend(data, model, DenseEquations, solution.dof, 100, lambda _: None, enough)
        data, model, _ = reweighed(data, found.model, solution.dof)
    return found.chi2
