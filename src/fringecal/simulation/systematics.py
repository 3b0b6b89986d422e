"""An instrument as designed, and as built: the errors of Table 1."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fringecal.arrays import Array, Complex, Real, as_complex
from fringecal.config import ErrorsConfig, GridPoint, InstrumentConfig, ObservingConfig, Physics
from fringecal.errors import InputError
from fringecal.instrument.layouts import (
    centre_outwards,
    detector_layout,
    horn_layout,
    independent_directions,
    stratified_directions,
)
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.instrument.modulation import SCHEMES, Modulation, scheme_modulation, stepped
from fringecal.instrument.optics import Instrument, ideal_alpha
from fringecal.polarimetry.jones import horn_jones, hwp_jones
from fringecal.unknowns.catalogue import configured_unknowns

# For each error that the fit does not know: its kind of unknown, and the step for a level unless it is drawn.
_HIDDEN: dict[str, tuple[str, Callable[[float], float] | None]] = {
    "unknown_beam": ("primary_fwhm", None),
    "source_drift": ("source_power", None),
    "source_angle_deg": ("source_angle_error", math.radians),
    "source_degree": ("source_degree", lambda share: math.log1p(-share)),
}
RANDOM_ERRORS = tuple(key for key, (_, step) in _HIDDEN.items() if step is None)


def configured_modulation(observing: ObservingConfig) -> Modulation:
    if observing.plate_steps_deg:
        return stepped(np.radians(observing.plate_steps_deg), SCHEMES[observing.scheme][0])
    return scheme_modulation(observing.scheme)


def configured_layouts(design: InstrumentConfig, point: GridPoint) -> tuple[Real, Real]:
    """Horns and detectors: the centre of a real layout where there is one, and otherwise a lattice."""
    turn = math.radians(design.horn_rotation_deg)
    layouts = {
        "n_h": horn_layout(point.n_h, design.horn_layout, design.horn_spacing_m, turn),
        "n_q": detector_layout(point.n_q, design.focal_plane_width_m),
    }
    for name, real in design.real_layouts().items():
        if (count := getattr(point, name)) > len(real):
            raise InputError(f"{name} is {count}, but the instrument's layout has only {len(real)}; lower it")
        layouts[name] = real[np.sort(centre_outwards(real)[:count])]
    return layouts["n_h"], layouts["n_q"]


def design_setup(physics: Physics, point: GridPoint) -> Setup:
    """The instrument as the config describes it, with no pointings yet."""
    design = physics.instrument
    frequency = design.frequency_ghz * 1e9
    horns, detectors = configured_layouts(design, point)
    instrument = Instrument(
        frequency=frequency,
        focal_length=design.focal_length_m,
        secondary_fwhm=math.radians(design.secondary_fwhm_deg),
        horn_position=horns,
        detector_position=detectors,
        primary_fwhm=np.full((2, point.n_h), math.radians(design.primary_fwhm_deg)),
        detector_width=design.detector_width_m if design.integrate_detector_area else 0.0,
        bandwidth=design.relative_bandwidth * frequency if design.integrate_bandwidth else 0.0,
    )
    return Setup(instrument, configured_modulation(physics.observing), np.zeros((0, 2)))


def draw_setup(physics: Physics, point: GridPoint, rng: np.random.Generator) -> Setup:
    """The design, with random pointings and with the primary beams' errors, which the fit is told."""
    design = design_setup(physics, point)
    widths = design.instrument.primary_fwhm * rng.normal(1, physics.errors.primary_beam, (2, point.n_h))
    stratified = physics.observing.pointing_pattern == "stratified"
    draw = stratified_directions if stratified else independent_directions
    pointings = draw(point.n_p, math.radians(physics.observing.pointing_radius_deg), rng)
    return Setup(replace(design.instrument, primary_fwhm=widths), design.modulation, pointings)


def draw_truth(setup: Setup, errors: ErrorsConfig, rng: np.random.Generator) -> Parameters:
    """The parameters as built, which the fit is not told."""
    instrument = setup.instrument
    n_h, n_q = len(instrument.horn_position), len(instrument.detector_position)

    def pairs(sigma: float, *shape: int) -> Complex:
        return as_complex(rng.normal(0, sigma, (*shape, 4)))

    horn_position = rng.normal(instrument.horn_position, errors.horn_position_m)
    detector_position = rng.normal(instrument.detector_position, errors.detector_position_m)
    gain = rng.normal(1, errors.detector_gain, n_q) * rng.normal(1, errors.secondary_beam, (2, 1, n_q))
    return Parameters(
        alpha=gain * ideal_alpha(replace(instrument, detector_position=detector_position), horn_position),
        horn_position=horn_position,
        pointing_direction=rng.normal(setup.pointing_direction, math.radians(errors.pointing_deg)),
        horn_jones=horn_jones(pairs(errors.g, n_h), pairs(errors.e, n_h)),
        hwp_jones=hwp_jones(pairs(errors.h), pairs(errors.xi)),
    )


def draw_hidden(setup: Setup, errors: ErrorsConfig, rng: np.random.Generator) -> dict[str, Array]:
    """The true values, by name, of the kinds of unknown that the fit takes to be as `setup` says.

    An error of zero draws nothing, so that it leaves all later random numbers as they were.
    """
    unknowns, values = configured_unknowns(setup), {}
    for key, (name, step) in _HIDDEN.items():
        if level := getattr(errors, key):
            nominal = unknowns.nominal[name]
            change = np.array(step(level)) if step else rng.normal(0, level, nominal.shape)
            values[name] = unknowns.by_name[name].moved(nominal, change)
    return values
