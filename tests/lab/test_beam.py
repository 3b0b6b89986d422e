"""`fringecal beam`, and the files that it needs."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from cases import ROOT, case
from laboratory import SKY, config_of, observed
from numpy.testing import assert_allclose

import fringecal
from fringecal.cli import main
from fringecal.config import SolverConfig

SMALL = {"n_h": 7, "n_q": 3, "n_p": 10}
SAMPLES = ROOT / "tests" / "samples"


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    observation, _ = observed(config_of(base=SMALL), 0)
    solution, path = fringecal.solve(observation), tmp_path_factory.mktemp("beam") / "solution.nc"
    fringecal.save_solution(solution, path)
    return observation, solution, path


def test_the_command_gives_what_python_does(solved, tmp_path):
    _, solution, path = solved
    (tmp_path / "sky.csv").write_text(
        "N_Y;N_X\n" + "".join(f"{y};{x}\n" for x, y in SKY[:20]).replace(".", ",")
    )
    words = ["beam", str(path), "--directions", str(tmp_path / "sky.csv"), "--out", str(tmp_path / "beam.nc")]
    assert main([*words, "--detectors", "2", "0"]) == 0
    ours, expected = fringecal.open_result(tmp_path / "beam.nc"), fringecal.beam(solution, SKY[:20])
    assert ours.plane.values.tolist() == ["x"] and ours.stokes.values.tolist() == list("IQU")
    xr.testing.assert_allclose(ours, expected.sel(detector=[2, 0]), rtol=1e-5)


def test_the_default_grid_samples_the_beam_well(solved):
    """A sum over it is then the integral."""
    solution = solved[1]
    ours = fringecal.beam(solution, detectors=[0])
    grid = ours.direction_cosine.values
    spacing = np.diff(np.unique(grid[:, 0].round(12))).min()
    shifted = fringecal.beam(solution, grid + spacing / 2, [0])
    assert_allclose(
        shifted.beam.sel(stokes="I").sum("direction"), ours.beam.sel(stokes="I").sum("direction"), rtol=0.01
    )
    assert float(shifted.beam.max()) == pytest.approx(float(ours.beam.max()), rel=0.1)


def test_the_beam_is_in_the_datas_unit(solved):
    observation, solution, _ = solved
    gain = 1e6 * np.array([0.5, 1, 3])
    raw = replace(
        observation,
        fringe=observation.fringe * gain,
        sigma=observation.sigma[None, None, None, :, None] * gain,
    )
    ours, plain = fringecal.beam(fringecal.solve(raw), SKY[:30]), fringecal.beam(solution, SKY[:30])
    for name, tolerance in (("beam", 1e-3), ("beam_nominal", 1e-3), ("beam_sigma", 0.3)):
        assert_allclose(ours[name] / gain[:, None], plain[name], atol=tolerance * float(plain[name].max()))


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_the_sigma_of_the_papers_fit_is_the_scatter_of_its_beam(method, draws):
    config, beams, sigmas = fringecal.load_config(overrides={"base": SMALL}), [], []
    observation, _ = observed(config, 0)
    for seed in range(draws(6, 12)):
        noise = (
            30
            * observation.sigma[:, None]
            * np.random.default_rng(seed).standard_normal(observation.fringe.shape)
        )
        noisy = replace(observation, fringe=observation.fringe + noise, sigma=30 * observation.sigma)
        beam = fringecal.beam(fringecal.solve(noisy, SolverConfig(method=method)), SKY[::10])
        beams.append(beam.beam)
        sigmas.append(beam.beam_sigma)
    assert np.mean(
        np.var(beams, axis=0, ddof=1) / np.mean(np.square(sigmas), axis=0)
    ) ** 0.5 == pytest.approx(1, abs=0.2)


def test_a_linear_source_leaves_the_response_to_u_as_uncertain_as_its_minima_are_apart():
    config = fringecal.load_config(overrides={"base": {"n_q": 2}, "observing": {"scheme": "linear"}})
    solution = fringecal.solve(observed(config, 0)[0])
    sigma = fringecal.beam(solution, SKY[::10]).beam_sigma
    alone = fringecal.beam(replace(solution, rivals=()), SKY[::10]).beam_sigma
    assert (sigma >= alone).all() and (sigma > 2 * alone).any()


def test_what_the_data_leave_free_has_an_infinite_sigma():
    solution = fringecal.solve(
        case(n_q=2, observing={"scheme": "paper"}, errors={"e": 0, "g": 0}, instrument={"planes": "x"})[0]
    )
    free = np.isinf(fringecal.beam(solution, SKY[::10]).beam_sigma)
    assert free.sel(stokes="U").any()


def test_a_dead_horn_is_closed_and_a_dead_detector_has_no_beam(solved, tmp_path, capsys):
    observation, solution, _ = solved
    fringe = observation.fringe.copy()
    fringe[(observation.horn_i == 2) | (observation.horn_j == 2)] = fringe[..., 1] = np.nan
    fringecal.save_solution(fringecal.solve(replace(observation, fringe=fringe)), tmp_path / "s.nc")
    assert main(["beam", str(tmp_path / "s.nc"), "--out", str(tmp_path / "b.nc")]) == 0
    ours, whole = fringecal.open_result(tmp_path / "b.nc"), fringecal.beam(solution, detectors=[0])
    assert ours.horn_open.sel(detector=0).values.tolist() == [[1, 1, 0, 1, 1, 1, 1]]
    assert ours.beam.isnull().any(["plane", "channel", "stokes", "direction"]).values.tolist() == [
        False,
        True,
        False,
    ]
    assert float(ours.beam.sel(detector=0).max() / whole.beam.max()) == pytest.approx((6 / 7) ** 2, rel=0.05)
    assert "count as closed" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("file", "directions", "more", "cause"),
    [
        (SAMPLES / "solution-1.nc", "0,0", [], "solve the observation again"),
        (SAMPLES / "observation-1.nc", "0,0", [], "is not a solution"),
        (None, "0.1,5", [], "direction cosine"),
        (None, "0.1,", [], "line 2"),
        (None, "0.6,0.3", [], "beyond the last angle"),
        (None, "0,0", ["--detectors", "3"], "from 0 to 2"),
    ],
)
def test_bad_input_gets_one_line(solved, file, directions, more, cause, tmp_path, capsys):
    (tmp_path / "d.csv").write_text(f"n_x,n_y\n{directions}\n")
    words = [
        "beam",
        str(file or solved[2]),
        "--directions",
        str(tmp_path / "d.csv"),
        "--out",
        str(tmp_path / "b.nc"),
    ]
    assert main([*words, *more]) == 2
    assert cause in capsys.readouterr().err


def test_a_horn_that_one_detector_lacks_is_said_to_be_closed_there(solved):
    observation, fringe = solved[0], solved[0].fringe.copy()
    fringe[(observation.horn_i == 2) | (observation.horn_j == 2), ..., 1] = np.nan
    ours = fringecal.beam(fringecal.solve(replace(observation, fringe=fringe)), SKY[:3])
    assert np.argwhere(ours.horn_open.values == 0).tolist() == [[0, 2, 1]]
    assert "count as closed there: 1" in ours.notes and "the mount's zero" in ours.assumptions


def test_a_beam_too_large_is_refused_at_once(solved):
    with pytest.raises(fringecal.InputError, match="above the limit"):
        fringecal.beam(solved[1], np.zeros((2_000_000, 2)))


def test_the_samples_of_version_2_open_and_agree():
    solution = fringecal.solve(fringecal.open_observation(SAMPLES / "observation-2.nc"))
    stored, beam = (fringecal.open_result(SAMPLES / name) for name in ("solution-2.nc", "beam-1.nc"))
    assert (stored.format_version, stored.tolerances, beam.format_version) == (2, "lab", 1)
    assert solution.chi2 == pytest.approx(stored.chi2, abs=0.05)
    xr.testing.assert_allclose(
        fringecal.beam(SAMPLES / "solution-2.nc", beam.direction_cosine), beam, rtol=1e-5
    )
    assert (
        abs(fringecal.beam(solution, beam.direction_cosine).beam - beam.beam) < 0.2 * beam.beam_sigma
    ).all()
