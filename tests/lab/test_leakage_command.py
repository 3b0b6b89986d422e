"""`fringecal leakage`, its file, and its section of a solution's page."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from cases import ROOT, case
from laboratory import config_of, observed
from numpy.testing import assert_allclose

import fringecal
from fringecal.analysis import calibrated_leakage, multipoles
from fringecal.analysis.beam import Calibration
from fringecal.analysis.leakage import leakage_gradients
from fringecal.analysis.spectra import delta_cl_bb
from fringecal.cli import main
from fringecal.config import Config
from fringecal.files.results.leakage import leakage_dataset
from fringecal.instrument.layouts import disc_grid
from fringecal.polarimetry.jones import rotated
from fringecal.report.solution_page import solution_page
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.model import Model

SAMPLES = ROOT / "tests" / "samples"
SMALL = {"n_h": 7, "n_q": 3, "n_p": 10}


@pytest.fixture(scope="module")
def solved():
    observation, _ = observed(config_of(base=SMALL), 0)
    solution = fringecal.solve(observation)
    return observation, solution, fringecal.leakage(solution)


def exactly_known(setup, config=None, **values):
    """The leakage of an instrument with these errors, and no uncertainty to draw from."""
    model = Model(configured_unknowns(setup), values)
    return leakage_dataset(
        Calibration(model, np.ones(model.value("alpha").shape, bool), None), config or Config()
    )


def test_the_command_gives_what_python_does(solved, tmp_path, capsys):
    _, solution, expected = solved
    fringecal.save_solution(solution, tmp_path / "s.nc")
    assert main(["leakage", str(tmp_path / "s.nc"), "--out", str(tmp_path / "l.nc")]) == 0
    xr.testing.assert_allclose(fringecal.open_result(tmp_path / "l.nc"), expected, rtol=1e-3)
    printed = capsys.readouterr().out
    assert all(f"{r:.1e}" in printed for r in (*expected.r_uncalibrated.values, *expected.r_expected.values))
    assert "the mount's zero" in printed


def test_a_fit_of_the_optics_has_no_leakage():
    with pytest.raises(fringecal.InputError, match="needs a solution with a free alpha"):
        fringecal.leakage(SAMPLES / "solution-2-optics.nc")


def test_seven_steps_leak_temperature_unless_2_theta_is_fitted(solved):
    from_t = solved[2].delta_cl_bb_uncalibrated.sel(source="T", l=80) / solved[2].cl_bb_tensor.sel(l=80)
    assert from_t.sel(demodulation="eq35") > 0.1 > 10 * from_t.sel(demodulation="with_2theta")


def test_the_page_has_the_same_figures_or_says_why_it_has_none(solved, monkeypatch, no_figures):
    observation, solution, leakage = solved
    page = solution_page(observation, solution, "o.nc")
    assert all(f"<td>{r:.1e}</td>" in page for r in leakage.r_expected.values) and "Δ_UI" in page
    monkeypatch.setattr(multipoles, "MOST_DIRECTIONS", 100)
    page = solution_page(observation, solution, "o.nc")
    assert "above the limit of 100" in page and "Δ_UI" not in page


def test_a_turned_plate_gives_eq_47_and_its_twin_for_e_at_every_l():
    setup = case(n_q=2)[0].setup
    ours = exactly_known(setup, hwp_jones=rotated(setup.nominal().hwp_jones, 1e-3)).sel(demodulation="eq35")
    assert abs(ours.rho_uncalibrated) == pytest.approx(4e-3, rel=1e-4)
    epsilon, rho, ee, bb = ours.epsilon_uncalibrated, ours.rho_uncalibrated, ours.cl_ee, ours.cl_bb_lensing
    assert_allclose(ours.delta_cl_bb_uncalibrated.sum("source"), delta_cl_bb(epsilon, rho, bb, ee), rtol=1e-4)
    assert_allclose(ours.delta_cl_ee_uncalibrated.sum("source"), delta_cl_bb(epsilon, rho, ee, bb), rtol=1e-4)
    assert (ours.delta_cl_bb_uncalibrated.sel(source="T") == 0).all() and np.isinf(ours.r_expected)


def test_the_expected_terms_are_those_of_the_exact_covariance():
    solution = fringecal.solve(case(observing={"plate_steps_deg": list(range(0, 91, 15))})[0])
    ours = fringecal.leakage(solution).sel(demodulation="eq35")
    exact = [
        solution.covariance.deviation(g) for g in leakage_gradients(solution.model, disc_grid(0.3, 0.02))
    ]
    assert_allclose([ours.epsilon_expected, ours.rho_expected, *ours.delta_expected[1:, 0]], exact, rtol=0.2)


def test_stand_ins_give_what_all_detectors_do(monkeypatch):
    solution = fringecal.solve(case(n_h=6, n_q=36, errors={"e": 0.01})[0])
    few = fringecal.leakage(solution)
    monkeypatch.setattr(calibrated_leakage, "_FEW", 36)
    every = fringecal.leakage(solution)
    assert not few.identical(every)
    assert_allclose(*(x.delta_cl_bb_expected.sel(source=["E", "B"]) for x in (few, every)), rtol=0.1)


def test_a_dead_horn_and_a_dead_detector_are_no_error_of_the_beam(solved):
    observation, _, whole = solved
    fringe = observation.fringe.copy()
    fringe[(observation.horn_i == 2) | (observation.horn_j == 2)] = fringe[..., 1] = np.nan
    ours = fringecal.leakage(fringecal.solve(replace(observation, fringe=fringe)))
    assert_allclose(ours.epsilon_uncalibrated, whole.epsilon_uncalibrated, atol=0.03)
    assert np.isfinite(ours.r_expected).all()


def test_what_the_data_leave_free_has_no_limit():
    observing = {"scheme": "linear", "plate_steps_deg": [0, 30, 60]}
    observation, _ = case(n_q=2, observing=observing, errors={"e": 0, "g": 0}, instrument={"planes": "x"})
    ours = fringecal.leakage(fringecal.solve(observation))
    assert np.isposinf(ours.r_expected[0]) and "nothing limits" in ours.notes
    assert np.isposinf(ours.delta_cl_ee_expected[0].sum("source", skipna=False)).all()


@pytest.mark.parametrize(
    ("settings", "note", "missing"),
    [
        ({"observing": {"plate_steps_deg": [0, 30, 60]}}, "too few", [False, True]),
        ({"observing": {"plate_steps_deg": [0, 45]}}, "are for a spinning plate", [False, False]),
        ({"n_h": 4, "instrument": {"horn_spacing_m": 0.01}}, "r is given at l = 70", [False, False]),
    ],
)
def test_what_an_instrument_cannot_do_is_said(settings, note, missing):
    ours = exactly_known(case(n_q=1, **settings)[0].setup)
    assert note in ours.notes and ours.r_uncalibrated.isnull().values.tolist() == missing


def test_an_array_that_sees_no_multipole_is_refused():
    setup = case(n_h=4, n_q=1, instrument={"primary_fwhm_deg": 40, "horn_spacing_m": 0.2})[0].setup
    with pytest.raises(fringecal.InputError, match="no baseline sees"):
        exactly_known(setup)


def test_a_solution_of_version_1_is_taken_with_its_observation():
    observation = SAMPLES / "observation-1.nc"
    ours = fringecal.leakage(SAMPLES / "solution-1.nc", observation=observation)
    xr.testing.assert_allclose(
        ours, fringecal.leakage(fringecal.solve(fringecal.open_observation(observation)))
    )


@pytest.mark.parametrize(
    ("solution", "observation", "cause"),
    [
        ("solution-1.nc", None, "with --observation"),
        ("solution-1.nc", "observation-2.nc", "does not give the solution"),
        ("solution-1.nc", "other.nc", "does not give the solution"),
        ("bare.nc", "observation-1.nc", "has been changed"),
        ("solution-2.nc", "observation-2.nc", "leave that out"),
        ("observation-1.nc", None, "is not a solution"),
        ("config-1.yaml", None, "not a netCDF file"),
    ],
)
def test_bad_input_gets_one_line(solution, observation, cause, tmp_path, capsys):
    fringecal.save_observation(case(n_h=4, n_q=2, n_p=6)[0], tmp_path / "other.nc")
    xr.load_dataset(SAMPLES / "solution-1.nc").assign_attrs(config="{}").to_netcdf(tmp_path / "bare.nc")
    paths = {path.name: str(path) for path in (*SAMPLES.iterdir(), *tmp_path.iterdir())}
    more = ["--observation", paths[observation]] if observation else []
    assert main(["leakage", paths[solution], "--out", str(tmp_path / "l.nc"), *more]) == 2
    assert cause in capsys.readouterr().err


def test_a_solution_that_did_not_converge_is_not_to_be_quoted(tmp_path, capsys):
    xr.load_dataset(SAMPLES / "solution-2.nc").assign_attrs(converged=0).to_netcdf(tmp_path / "s.nc")
    assert main(["leakage", str(tmp_path / "s.nc"), "--out", str(tmp_path / "l.nc")]) == 1
    assert "do not quote" in capsys.readouterr().err


def test_the_sample_of_version_1_opens_and_agrees():
    stored = fringecal.open_result(SAMPLES / "solution-leakage-1.nc")
    ours = fringecal.leakage(SAMPLES / "solution-2.nc").sel(l=stored.l)
    assert stored.format_version == 1 and stored.pivot_l == 80
    xr.testing.assert_allclose(ours.drop_vars("cl_te"), stored.drop_vars("cl_te"), rtol=0.02, atol=1e-12)
