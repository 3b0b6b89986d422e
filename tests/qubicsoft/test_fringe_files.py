"""`fringecal solve Fringes_*.fits`."""

import numpy as np
import pytest
from astropy.io import fits
from cases import ROOT
from fringe_files import FOCAL_LENGTH, PAIRS, SOURCE, TWO_KINDS, images, pulls, write
from numpy.testing import assert_allclose

import fringecal
from fringecal.analysis.beam import Calibration
from fringecal.cli import main
from fringecal.config import SolverConfig
from fringecal.files.qubicsoft.peak_tables import peak_table

NEAR = {"pointing_search_deg": 2.5}  # quicker, for tests that are not about the search


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def solved(tmp_path):
    def solve(*files, tolerances=None, frame="GRF", **options):
        paths = [write(tmp_path / f"Fringes_{k}.fits", one, frame) for k, one in enumerate(files)]
        return fringecal.solve(fringecal.open_observation(*paths), SolverConfig(**options), tolerances)

    return solve


def is_right(solution, **truth):
    return solution.converged and abs(pulls(solution, **truth)).max() < 3.5


@pytest.mark.parametrize("mask", ["kept", "removed"])
def test_qubicsofts_simulation_gives_its_optics(reference, tmp_path, mask):
    """Without the mask, a fifth of the detectors hold noise of 5 to 50 σ."""
    with fits.open(reference / "qubicsoft/Fringes_simulated_10BLs.fits") as file:
        file[: 9 if mask == "kept" else 8].writeto(tmp_path / "Fringes.fits")
    assert main(["solve", str(tmp_path / "Fringes.fits"), "--out", str(tmp_path / "solution.nc")]) == 0
    solution = fringecal.open_result(tmp_path / "solution.nc")
    assert float(solution.focal_length) == pytest.approx(0.30390, abs=3e-5)
    assert float(solution.focal_length_sigma) == pytest.approx(0.00019, abs=1e-5)
    error = solution.pointing_direction - np.sin(np.radians([0.460, 0.386]))
    assert (abs(error) < 3 * solution.pointing_direction_sigma).all()


def test_the_frames_agree_and_the_mask_is_followed(rng, solved):
    file = images(rng)
    file["FRINGES_1D"][0, :100], file["MASK_BAD_TES"][0, :100] = 1e6, np.nan
    first, other = solved(file), solved(file, frame="ONAFP")
    assert is_right(first) and first.focal_length_sigma < 5e-4
    assert_allclose(pulls(first), pulls(other), atol=1e-6)


def test_files_may_differ_in_sign(rng, solved):
    first, other = images(rng), images(rng)
    solution = solved(first, other | {"FRINGES_1D": -other["FRINGES_1D"]})
    assert is_right(solution, sources=[SOURCE] * 2)
    assert any("opposite sign to the model's at pointing 1," in note for note in solution.notes)


@pytest.mark.parametrize(("ghz", "status"), [(130, "converged"), (220, "poor_fit")])
def test_another_frequency_is_suspected(rng, solved, ghz, status):
    solution = solved(images(rng, focal_length=0.3, wavelength=0.299792458 / ghz, noise=1))
    assert solution.status == status and not (ghz > 200 and "--frequency-ghz" not in solution.advice)
    (note,) = (note for note in solution.notes if "GHz would look the same" in note)
    assert float(note.partition("Fringes at ")[2].split()[0]) == pytest.approx(ghz, rel=0.03)


def test_a_source_just_beyond_the_search_is_not_lost_to_its_alias(rng, solved):
    assert abs(pulls(solved(images(rng, source=(6.5, 0.3), noise=0.3)), sources=[(6.5, 0.3)])).max() < 3.5


def test_a_note_bounds_what_a_near_source_does_to_its_direction(rng, solved):
    file = images(rng, [[25, 57], [60, 63], [39, 54], [5, 19]], distance=11.4, noise=0.5)
    solution = solved(file, pointing_search_deg=1.2)
    (note,) = (note for note in solution.notes if "far field" in note)
    error = np.linalg.norm(np.degrees(solution.parameters.pointing_direction[0]) - SOURCE)
    assert 0.05 < error < float(note.partition("up to ")[2].partition("°")[0])


def test_sigma_is_honest(rng, solved, draws):
    found = []
    for _ in range(draws(8, 20)):
        focal_length, source = rng.uniform(0.26, 0.35), rng.uniform(-1.8, 1.8, 2)
        solution = solved(images(rng, focal_length=focal_length, source=source))
        assert solution.converged
        found.append(pulls(solution, focal_length, [source]))
    assert np.sqrt(np.mean(np.square(found))) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("face", [0, 0.0027])
def test_the_full_instruments_files_work_with_or_without_a_face(rng, solved, face):
    pairs = [[3, 120], [77, 81], [200, 399], [150, 171], [10, 12], [300, 345]]
    file = images(rng, pairs, "full", face=face)
    solution = solved(file | {"MASK_BAD_TES": None}, **NEAR)
    assert is_right(solution) and solution.setup.instrument.detector_width == face


def test_several_files_share_only_the_optics(rng, solved):
    sources = [SOURCE, (-1.2, 0.2)]
    files = [
        images(rng, pairs, source=one) for pairs, one in zip([PAIRS, PAIRS[2:] * 2], sources, strict=True)
    ]
    for name in ("FRINGES_1D", "ERRORS"):
        files[1][name] *= 1e-12
    both = solved(*files, **NEAR)
    assert is_right(both, sources=sources)
    each = [solved(file, **NEAR).focal_length_sigma for file in files]
    assert both.focal_length_sigma == pytest.approx(np.sum(np.power(each, -2)) ** -0.5, rel=0.02)
    with pytest.raises(fringecal.InputError, match="several gains for one detector"):
        peak_table(Calibration.of(both), 64)


def test_each_image_gets_its_own_power_on_request(rng, solved):
    power = rng.lognormal(0, 0.4, 11)
    file = images(rng, [*PAIRS, PAIRS[0]], power=power)
    assert "--fit-baseline-power" in solved(file).advice
    solution = solved(file, fit_baseline_power=True)
    error = solution.further["baseline_power"] - power / np.exp(np.log(power).mean())
    assert is_right(solution) and (abs(error) < 3.5 * solution.further["baseline_power_sigma"]).all()
    assert (solution.further["baseline_power_sigma"] < 0.03).all()


def test_faulty_detectors_are_left_out_and_named(rng, solved):
    file = images(rng)
    file["FRINGES_1D"][:, 0], file["FRINGES_1D"][:, 1] = 0, rng.normal(0, file["ERRORS"][:, 1])
    file["FRINGES_1D"][:, 2] *= -1
    file["FRINGES_1D"][:, 200:] = rng.normal(0, 30 * file["ERRORS"][:, 200:])
    file["ERRORS"][:, 4] = 0
    solution = solved(file)
    notes = " ".join(solution.notes)
    assert is_right(solution) and "wrong sign, detector 2 (x):" in notes
    assert "no fringe, detector 0 (x), 1 (x), 200 (x)" in notes and "detector 3 (x), 4 (x)" in notes
    assert np.isinf(solution.optics["detector_gain_sigma"][0, :5]).all()


def test_detectors_with_glitches_are_a_poor_fit_unless_the_loss_is_robust(rng, solved):
    file = images(rng)
    file["FRINGES_1D"].flat[::37] += 1e5
    assert solved(file).status == "poor_fit" and is_right(solved(file, loss="robust"))


def test_fringes_of_the_other_sign_are_fitted_and_said_to_be(rng, solved):
    solution = solved(images(rng, power=-1), fit_baseline_power=True)
    assert is_right(solution) and any("opposite sign" in note for note in solution.notes)


def test_aliases_of_the_source_are_said_and_covered(rng, solved):
    """Two kinds of baseline repeat every 2.0° and 2.7°."""
    far = solved(images(rng, TWO_KINDS, source=(2.0, 1.0)))
    assert is_right(far, sources=[(2.0, 1.0)]) and far.focal_length_sigma < 5e-4
    assert np.degrees(far.sigma.pointing_direction).min() > 1 and "aliases" in " ".join(far.notes)
    near = solved(images(rng, TWO_KINDS), pointing_search_deg=1)
    assert is_right(near) and np.degrees(near.sigma.pointing_direction).max() < 0.01


def test_too_few_baselines_are_underdetermined(rng, solved):
    parallel = solved(images(rng, [[25, 57], [40, 64], [1, 33], [2, 18]]))
    assert parallel.status == "underdetermined" and np.isinf(parallel.sigma.pointing_direction).all()
    assert abs(pulls(parallel)[0]) < 3.5 and parallel.focal_length_sigma < 1e-3
    assert solved(images(rng, PAIRS[:1])).status == "underdetermined"


def test_noise_gives_no_focal_length(rng, solved):
    solution = solved(images(rng, power=0))
    assert "No fringe" in solution.advice and solution.focal_length_sigma == np.inf


def test_a_near_source_that_is_not_stated_is_a_poor_fit(rng, solved):
    assert "--source-distance-m" in solved(images(rng, distance=11.4)).advice


def test_a_wrong_frame_is_a_poor_fit_even_with_errors_that_cover_the_misfit(rng, solved):
    file = images(rng)
    turned = file | {"X_TES": -file["Y_TES"], "Y_TES": file["X_TES"], "ERRORS": 8 * file["ERRORS"]}
    solution = solved(turned)
    assert solution.chi2 < solution.dof and solution.status == "poor_fit" and "frame" in solution.advice


def test_misplaced_horns_are_noticed_below_the_allowance_for_chi2_and_lab_covers_them(rng, solved):
    file = images(rng, horn_error=1e-4, noise=0.08)
    plain = solved(file)
    assert plain.chi2 < 1.1 * plain.dof and "--tolerances lab" in plain.advice
    assert is_right(solved(file, tolerances="lab"))


def test_the_commands_take_the_flags_and_give_a_report_and_a_beam(rng, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("Fringes.fits", images(rng, distance=11.4, wavelength=0.299792458 / 140))
    words = ["solve", "Fringes.fits", "--out", "solution.nc", "--source-distance-m", "11.4"]
    assert main([*words, "--frequency-ghz", "140", "--report"]) == 0
    solution = fringecal.open_result("solution.nc")
    line = f"Focal length: {1e3 * float(solution.focal_length):.2f} ±"
    assert line in capsys.readouterr().out and line in (tmp_path / "solution.html").read_text("utf-8")
    assert abs(solution.focal_length - FOCAL_LENGTH) < 3.5 * solution.focal_length_sigma

    assert main(["beam", "solution.nc", "--qubicsoft", "peaks.fits", "--nside", "64"]) == 0
    corner = np.arctan(np.hypot(0.0024, 0.0024) / float(solution.focal_length))
    assert fits.getdata("peaks.fits")[231, 0] == pytest.approx(corner, rel=1e-6)


def test_the_beams_sigma_is_that_of_the_focal_length_and_the_gain():
    solution = fringecal.open_result(path := ROOT / "tests/samples/solution-2-optics.nc")
    q = int(np.isfinite(solution.detector_gain_sigma[0]).argmax("detector"))
    spot, f = solution.nominal_detector_position[q].values, float(solution.focal_length)
    lengths = f + float(solution.focal_length_sigma) * np.array([0, 1])
    peak, moved = -spot / np.hypot(np.linalg.norm(spot), lengths)[:, None]
    flank = peak * (1 + np.linspace(0, 0.04, 9)[:, None] / np.linalg.norm(peak))
    here, there = (
        fringecal.beam(path, x, [q]).isel(plane=0, channel=0, stokes=0, detector=0)
        for x in (flank, flank + peak - moved)
    )
    by_gain = here.beam.values * float(solution.detector_gain_sigma[0, q] / solution.detector_gain[0, q])
    expected = np.hypot(there.beam.values - here.beam.values, by_gain)
    assert (expected / by_gain).max() > 3
    assert_allclose(here.beam_sigma, expected, rtol=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.pop("ERRORS"), "has no image ERRORS"),
        (lambda file: file.update(FRINGES_1D=None), "has no image FRINGES_1D"),
        (
            lambda file: file.update(BLS=file["BLS"] - 1),
            "baseline 0, 32, but it should pair two horns from 1",
        ),
        (lambda file: file.update(BLS=file["BLS"][1:]), "does not fit 9 baselines"),
        (lambda file: file.update(X_TES=1e3 * file["X_TES"]), "should be in metres"),
        (lambda file: file.update(ERRORS=-file["ERRORS"]), "negative value"),
        (lambda file: file.update(MASK_BAD_TES=np.zeros(256)), "no fringe that is not masked"),
    ],
)
def test_a_bad_file_gets_one_line(rng, tmp_path, capsys, change, message):
    change(file := images(rng))
    assert main(["solve", str(write(tmp_path / "a.fits", file)), "--out", str(tmp_path / "solution.nc")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "a.fits" in line and message in line


def test_files_that_do_not_go_together_are_refused(rng, tmp_path):
    path = write(tmp_path / "a.fits", images(rng))
    others = {
        "the same fringes": path,
        "different instruments": write(tmp_path / "b.fits", images(rng, preset="full")),
        "not a FITS file": ROOT / "tests/samples/observation-1.nc",
        "FRAME is SKY": write(tmp_path / "c.fits", images(rng), "sky"),
    }
    for message, other in others.items():
        with pytest.raises(fringecal.InputError, match=message):
            fringecal.open_observation(path, other)
