"""Raw powers in the four switch states, from the synthesised beam, against the measurement equation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import twin
from cases import case
from numpy.testing import assert_allclose, assert_array_equal
from twin import switch_powers

from fringecal import InputError, open_observation, read_switches, save_observation, solve
from fringecal.cli import main

ANGLES = [0, 15, 30, 45, 60, 75, 90]
SIGMA = 1e-4


@pytest.fixture(scope="module")
def campaign():
    """QUBIC's cycle on every baseline, some of them named backwards."""
    observing = {"plate_steps_deg": ANGLES}
    observation, truth = case(n_h=5, n_q=2, n_p=7, observing=observing, errors={"primary_beam": 0})
    setup, frames = observation.setup, []
    index = pd.MultiIndex.from_product([["x", "y"], range(7), range(7), range(2)]).to_frame(index=False)
    index.columns = ["plane", "pointing", "channel", "detector"]
    for i, j in zip(observation.horn_i, observation.horn_j, strict=True):
        i, j = (i, j) if i % 2 else (j, i)
        powers = dict(zip(["open", "i", "j", "both"], switch_powers(setup, truth, i, j), strict=True))
        for step, state in enumerate(["open", "i", "both", "open", "j", "open"], 1):
            frames.append(
                index.assign(horn_i=i, horn_j=j, step=step, state=state, power=powers[state].ravel())
            )
    table = pd.concat(frames, ignore_index=True).assign(sigma=SIGMA)
    table["power"] += np.random.default_rng(0).normal(0, SIGMA, len(table))
    return observation, twin.fringes(setup, truth, observation.horn_i, observation.horn_j), table


def converted(table, setup, folder, **style):
    table.to_csv(folder / "powers.csv", index=False, **style)
    return read_switches(folder / "powers.csv", setup)


def test_the_cycle_of_six_has_its_weights_and_its_noise(campaign, tmp_path):
    observation, clean, table = campaign
    ours = converted(table, observation.setup, tmp_path)
    by_step = table.power.to_numpy().reshape(10, 6, 2, 7, 7, 2)
    assert_allclose(ours.fringe, np.tensordot([1 / 3, -1, 1, 1 / 3, -1, 1 / 3], by_step, (0, 1)), atol=1e-12)
    assert_allclose(ours.sigma, SIGMA * np.sqrt(10 / 3))
    assert np.std((ours.fringe - clean) / ours.sigma) == pytest.approx(1, abs=0.05)


def test_four_readings_add_their_own_variances(campaign, tmp_path):
    observation, _, table = campaign
    four = table[~table.step.isin([4, 6])].assign(sigma=table.step / 10)
    assert_allclose(converted(four, observation.setup, tmp_path).sigma, np.sqrt(1 + 4 + 9 + 25) / 10)


@pytest.mark.parametrize(
    ("change", "style"),
    [
        (lambda t: t.drop(columns="state"), {}),
        (lambda t: t.drop(columns="state").assign(step=t.step - 1), {}),
        (lambda t: t.sample(frac=1, random_state=0), {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}),
        (
            lambda t: t.rename(columns=lambda c: c.title().replace("_", " ")),
            {"sep": "\t", "encoding": "utf-16"},
        ),
        (lambda t: t.replace({"open": "All open", "i": "I-closed", "x": "X"}).astype({"horn_i": float}), {}),
    ],
)
def test_a_table_means_the_same_however_it_is_saved(change, style, campaign, tmp_path):
    observation, _, table = campaign
    expected = converted(table, observation.setup, tmp_path)
    assert_allclose(
        converted(change(table), observation.setup, tmp_path, **style).fringe, expected.fringe, atol=1e-12
    )


@pytest.mark.parametrize("dense", [False, True])
def test_netcdf_gives_what_csv_gives(dense, campaign, tmp_path):
    observation, _, table = campaign
    keys = ["horn_i", "horn_j", "step", "plane", "pointing", "channel", "detector"]
    (table.drop(columns="state").set_index(keys) if dense else table).to_xarray().to_netcdf(tmp_path / "t.nc")
    ours, expected = (
        read_switches(tmp_path / "t.nc", observation.setup),
        converted(table, observation.setup, tmp_path),
    )
    assert_allclose(ours.fringe, expected.fringe, atol=1e-12)
    assert_allclose(ours.sigma, expected.sigma)


def test_a_missing_state_leaves_a_gap_and_a_missing_repeat_more_noise(campaign, tmp_path):
    observation, _, table = campaign
    table = table.assign(power=table.power.mask(table.index == 1))
    ours = converted(table.drop(index=196), observation.setup, tmp_path)
    assert_array_equal(np.flatnonzero(np.isnan(ours.fringe)), [0])
    assert ours.sigma.flat[1] == pytest.approx(SIGMA * np.sqrt(3.5))


@pytest.mark.parametrize("source", ["config", "setup"])
def test_from_the_command_to_a_solution(source, campaign, tmp_path):
    observation, _, table = campaign
    if source == "config":
        x, y = np.degrees(observation.setup.pointing_direction[table.pointing].T)
        table = table.assign(pointing_x_deg=x, pointing_y_deg=y, hwp_angle_deg=15 * table.channel)
        table = table.drop(columns=["pointing", "channel", "sigma"])
        (tmp_path / "instrument").write_text("base: {n_h: 5, n_q: 2}")
    else:
        save_observation(replace(observation, sigma=None), tmp_path / "instrument")
    table.to_csv(tmp_path / "t.csv", index=False)
    words = [
        "switches",
        tmp_path / "t.csv",
        f"--{source}",
        tmp_path / "instrument",
        "--out",
        tmp_path / "o.nc",
    ]
    assert main(list(map(str, words))) == 0
    solution = solve(open_observation(tmp_path / "o.nc"))
    assert solution.converged
    if source == "config":
        assert_allclose(solution.noise, SIGMA * np.sqrt(10 / 3), rtol=0.15)
    else:
        assert solution.chi2 / solution.dof == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="power"), "has no column power"),
        (lambda t: t.drop(columns=["state", "step"]), "has no column state"),
        (lambda t: t.drop(columns="pointing"), "needs the columns pointing_x"),
        (
            lambda t: t.assign(detector=t.detector + 1),
            "line 3: detector is 2, but it should be an index from 0 to 1",
        ),
        (lambda t: t.assign(horn_j=t.horn_i), "should differ from horn_i"),
        (lambda t: t.replace({"both": "shut"}), "state is shut, but it should be one of all_open"),
        (lambda t: t.assign(sigma=-t.sigma), "line 2: sigma is -0.0001"),
        (lambda t: t[t.state != "j"], "no fringe has a power in all four states"),
        (lambda t: t.assign(hwp_angle=0), "call it hwp_angle_deg"),
        (lambda t: t.assign(pointing_x=t.step / 100, pointing_y=0), "another direction"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(change, message, campaign, tmp_path):
    observation, _, table = campaign
    with pytest.raises(InputError, match=message):
        converted(change(table), observation.setup, tmp_path)


def test_an_empty_sigma_and_a_dead_detector_cost_only_their_own_data(campaign, tmp_path):
    observation, _, table = campaign
    table = table.copy()
    table.loc[0, "sigma"] = np.nan
    table.loc[(table.detector == 1) & (table.plane == "y"), ["power", "sigma"]] = 0.0
    solution = solve(converted(table, observation.setup, tmp_path))
    assert solution.converged
    assert solution.tally.total[0] == observation.fringe.size * 3 // 4 - 1
