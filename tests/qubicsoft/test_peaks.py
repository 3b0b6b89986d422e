"""`fringecal beam --qubicsoft`."""

from dataclasses import replace

import first_principles
import numpy as np
import pytest
from astropy.io import fits
from cases import ROOT
from numpy.testing import assert_allclose

from fringecal import load_config
from fringecal.analysis.beam import Calibration
from fringecal.cli import main
from fringecal.files.qubicsoft.peak_tables import peak_table
from fringecal.simulation.systematics import design_setup
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.model import Model

SAMPLES = ROOT / "tests" / "samples"
WAVELENGTH = 0.299792458 / 150


def ideal(base=None, **instrument):
    config = load_config(overrides={"instrument": instrument, "base": base})
    model = Model(configured_unknowns(design_setup(config, config.base)), {})
    return Calibration(model, np.ones(model.value("alpha").shape, bool), None)


def changed(calibration, **values):
    return replace(calibration, model=calibration.model.with_values(**values))


def peaks_of(file):
    """Direction cosines and values."""
    theta, phi, value = (image.data for image in file[:3])
    return np.sin(theta)[..., None] * np.stack([np.cos(phi), np.sin(phi)], axis=-1), value


def exported(calibration, *arguments, **more):
    return peaks_of(peak_table(calibration, 128, *arguments, **more)[0])


def against_qubicsoft(reference, **instrument):
    """For its peaks above 1% of the strongest: the angle to our nearest in degrees, and the values' ratio."""
    directions, values = exported(ideal(preset="demonstrator", **instrument))
    with fits.open(reference / "qubicsoft/ideal_peaks_TD_nside128.fits") as file:
        theirs, expected = peaks_of(file)
    squared = (np.loadtxt(reference / "qubicsoft/detector_order_TD.csv", delimiter=",", skiprows=1) ** 2).sum(
        1
    )
    secondary = 0.5 ** (4 * squared / (squared + 300**2) / np.radians(13) ** 2)
    apart = np.linalg.norm(theirs[:, :, None] - directions[:, None], axis=-1)
    found = np.take_along_axis(values, apart.argmin(axis=-1), 1) / secondary[:, None]
    strong = expected > 0.01 * expected[:, :1]
    return np.degrees(apart.min(axis=-1))[strong], (found / expected)[strong]


def test_the_ideal_demonstrator_has_qubicsofts_peaks(reference):
    angles = np.arange(0, 40, 0.5)  # its beam is a Gaussian in the angle, and ours one in the sine
    table = np.column_stack([angles, 0.5 ** ((angles / 6.5) ** 2)]).tolist()
    apart, ratio = against_qubicsoft(reference, primary_profile=table)
    assert len(apart) > 6 * 248 and apart.max() < 1e-3
    assert abs(ratio - 1).max() < 1e-3


def test_peaks_are_the_maxima_of_an_aberrated_beam_and_have_its_height():
    rng, calibration = np.random.default_rng(0), ideal({"n_h": 36, "n_q": 4})
    given, alpha = calibration.model.unknowns.given, calibration.model.value("alpha")
    tilt = 2 * np.pi / WAVELENGTH * given.instrument.horn_position @ rng.normal(0, 0.02, (2, 4))
    calibration = changed(
        calibration,
        alpha=alpha
        * np.exp(1j * tilt + rng.normal(0, 0.1, alpha.shape) + 0.3j * rng.normal(size=alpha.shape)),
        horn_position=rng.normal(given.instrument.horn_position, 1e-4),
        beam_tilt=rng.normal(0, 0.005, (36, 2)),
    )
    directions, values = exported(calibration, plane="y")
    world, scale = first_principles.world_of(given, calibration.model.all_values), []
    flat = replace(world, width=world.width * 1e4)
    around = np.radians(0.01) * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    for q, (own, value) in enumerate(zip(directions[:, :6], values[:, :6], strict=True)):
        scale += list(value / world.beam(own)[1, 0, 0, q])
        power = flat.beam((own[:, None] + around).reshape(-1, 2))[1, 0, 0, q].reshape(-1, 5)
        assert not power.argmax(axis=1).any()
    assert_allclose(scale, scale[0], rtol=1e-6)


def test_another_frequency_moves_all_peaks_but_the_central_one():
    """The wavefront is tilted by more than a turn, which must be taken as a path."""
    calibration, offset = ideal({"n_h": 64, "n_q": 4}), np.array([0.03, -0.02])
    tilt = 2 * np.pi / WAVELENGTH * calibration.model.value("horn_position") @ offset
    tilted = changed(calibration, alpha=calibration.model.value("alpha") * np.exp(1j * tilt)[:, None])
    file = peak_table(tilted, 128, [165.9, 150])[0]
    assert file[3].data.tolist() == [150, 165] and file[0].data.shape[:2] == (2, 4)

    tone, centre = 165.9 / 150, -calibration.model.setup.instrument.detector_direction
    directions, values = (x[1, :, :5] for x in peaks_of(file))
    orders = (
        (directions - (centre - offset)[:, None]) @ [[1, 1], [1, -1]] / 2**0.5 * 0.014 * tone / WAVELENGTH
    )
    assert_allclose(orders, orders.round(), atol=1e-6)
    squared = (directions**2).sum(axis=-1) + (centre**2).sum(axis=-1, keepdims=True)
    pixels = 2 * np.pi * (np.radians(0.3927) / tone / 2.3548) ** 2 / (4 * np.pi / (12 * 128**2))
    assert_allclose(values, 64 * pixels * 0.5 ** (4 * squared * (tone / np.radians(13)) ** 2), rtol=1e-3)


def test_rows_follow_qubicsoft_whatever_the_order_and_the_unit_of_the_solution():
    rows, theirs = ideal(preset="demonstrator"), ideal(preset="demonstrator", detector_order="qubicsoft")
    gain, seen = np.ones(248), rows.seen.copy()
    gain[0], seen[..., 1] = 2, False
    raw = replace(changed(rows, alpha=rows.model.value("alpha") * np.sqrt(1e9 * gain)), seen=seen)
    expected, (file, notes) = exported(theirs)[1], peak_table(raw, 128)
    expected[-2] = 0
    assert_allclose(exported(raw, equal_gains=True)[1], expected, rtol=1e-6)
    assert_allclose(file[2].data, expected * gain[::-1, None], rtol=1e-6)
    assert (file[0].data[-2] == np.pi / 2).all() and "all 0: 1." in " ".join(notes)


def test_a_part_of_the_full_instrument_gets_all_of_its_rows():
    directions, values = exported(ideal({"n_q": 4}, preset="full"))
    assert values.shape[0] == 992 and np.count_nonzero(values[:, 0]) == 4
    first = np.flatnonzero(values[:, 0])[0]  # in the first quadrant, at (2.4, −2.4) mm
    assert first < 248 and directions[first, 0] == pytest.approx([-0.008, 0.008], abs=1e-5)


def test_the_command_writes_the_table_of_format_1(tmp_path, capsys):
    words = ["beam", str(SAMPLES / "solution-2.nc"), "--qubicsoft", str(tmp_path / "peaks.fits")]
    assert main([*words, "--nside", "64", "--frequencies-ghz", "140", "150"]) == 0
    assert "extrapolated" in capsys.readouterr().out
    with fits.open(tmp_path / "peaks.fits") as ours, fits.open(SAMPLES / "peaks-1.fits") as kept:
        assert ours[0].header["format_version"] == 1
        for image, other in zip(ours, kept, strict=True):
            assert_allclose(image.data, other.data, atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "name an output"),
        ("--qubicsoft P", "needs --nside"),
        ("--qubicsoft P --nside 100", "power of two"),
        ("--qubicsoft P --nside 64 --detectors 1", "--detectors is for --out"),
        ("--out P --nside 64", "--nside is for --qubicsoft"),
        ("--qubicsoft P --nside 64 --frequencies-ghz 150e9", "factor of 2"),
        ("--qubicsoft P --nside 64 --frequencies-ghz nan", "factor of 2"),
        ("--qubicsoft P --nside 64 --frequencies-ghz 150.2 150.7", "two values of 150"),
        ("--qubicsoft P --nside 64 --plane y", "has data in x"),
    ],
)
def test_bad_flags_are_refused(flags, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["beam", str(SAMPLES / "solution-2.nc"), *flags.split()]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
