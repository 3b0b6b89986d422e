"""The real instrument against data that others simulated."""

import numpy as np
import pytest
import xarray as xr
from laboratory import beam_error
from scipy.optimize import least_squares

import fringecal
from fringecal.cli import main
from fringecal.files.beam_tables import read_profile
from fringecal.files.solutions import open_calibration


def test_the_laboratorys_fringes_give_its_beam(reference, tmp_path):
    folder, solution, beam = reference / "laboratory", tmp_path / "solution.nc", tmp_path / "beam.nc"
    assert main(["solve", str(folder / "fringes.nc"), "--out", str(solution), "--quiet"]) == 0
    assert (
        main(["beam", str(solution), "--directions", str(folder / "directions.csv"), "--out", str(beam)]) == 0
    )
    ours, true = xr.load_dataset(beam), xr.load_dataset(folder / "fringes_truth.nc").beam.values
    assert ours.beam.dims == ("plane", "channel", "stokes", "detector", "direction")
    assert beam_error(ours.beam_nominal, true) == pytest.approx(0.22, abs=0.01)
    assert beam_error(ours.beam, true) < 0.04
    assert 0.6 < ((ours.beam - true) / ours.beam_sigma).std() < 1.5

    # The shape: what is left after the linear map of the sky that fits best.
    calibration, sky = open_calibration(solution), ours.direction_cosine.values

    def mapped(x):
        moved = sky + 1e-3 * (x[:2] + 10 * sky @ x[2:6].reshape(2, 2))
        return (1 + x[6] / 100) * calibration.beam(calibration.model, moved, np.arange(12), 1e-4)

    best = least_squares(lambda x: (mapped(x) - true)[:, :, :2].sum(axis=2).ravel(), np.zeros(7), max_nfev=3)
    assert beam_error(mapped(best.x), true) < 0.013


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
