"""The real instrument against data that others simulated."""

import numpy as np
import pytest
from laboratory import reference_beam_errors

import fringecal
from fringecal.cli import main
from fringecal.files.instrument.primary_beams import read_profile


def test_the_laboratorys_fringes_give_its_beam(reference, tmp_path):
    before, after, shape = reference_beam_errors(reference / "laboratory", "fringes", "fringes", tmp_path)
    assert before == pytest.approx(0.22, abs=0.01)
    assert after < 0.04 and shape < 0.013


@pytest.mark.parametrize("name", ["fitted_beam", "detector_face", "wide_scan"])
def test_qubicsofts_optics_give_its_horns(reference, name, tmp_path):
    words = ["solve", str(reference / "qubicsoft" / f"{name}.nc"), "--out", str(tmp_path / "s.nc"), "--quiet"]
    assert main([*words, "--tolerances", "lab"]) == 0
    solution = fringecal.open_result(tmp_path / "s.nc")
    true = np.loadtxt(reference / "qubicsoft" / "true_horns.csv", delimiter=",", skiprows=1) / 1000
    fitted, true = ((x - x.mean(axis=0)) @ [1, 1j] for x in (solution.horn_position.values, true))
    error = (fitted * np.exp(1j * np.angle(np.vdot(fitted, true))) - true).view(float).reshape(-1, 2)
    assert np.sqrt(np.mean(error**2)) < 100e-6 / 2**0.5  # of each coordinate, so 100 µm for a horn
    assert np.sqrt(np.mean((error / solution.horn_position_sigma) ** 2)) < 2


def test_two_source_angles_end_in_the_deepest_minimum(reference):
    solution = fringecal.solve(fringecal.open_observation(reference / "faults/files/two_source_angles.nc"))
    assert solution.converged
    assert solution.chi2 < 90_152.5


def test_qubics_beam_file_has_its_published_width_and_skirt(reference):
    file = reference / "qubic" / "CalQubic_PrimBeam_v4.fits"
    profile = read_profile(file, 150e9)
    assert np.degrees(profile.fwhm) == pytest.approx(12.6, abs=0.1)
    radius = (np.sin(np.radians([10, 15])) / profile.fwhm) ** 2
    assert np.exp(profile.log_power(radius)[0]) * 16**radius == pytest.approx([0.90, 0.32], abs=0.05)
    config = fringecal.load_config(
        overrides={"instrument": {"primary_beam_file": file, "frequency_ghz": 152}}
    )
    assert read_profile(file, 154e9).fwhm < config.instrument.profile().fwhm < profile.fwhm
    assert all(0.1 < read_profile(file, ghz * 1e9).fwhm < 0.3 for ghz in (130, 170, 190, 220, 242))
    with pytest.raises(fringecal.InputError, match="no beam at 180 GHz"):
        read_profile(file, 180e9)
