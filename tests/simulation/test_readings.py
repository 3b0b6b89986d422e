"""Simulated readings: their optics against first principles, their patterns and their noise."""

import tracemalloc
from dataclasses import replace

import first_principles
import numpy as np
import pytest
import xarray as xr
from cases import ROOT
from laboratory import config_of, read
from numpy.testing import assert_allclose, assert_array_equal

from fringecal import InputError, load_config, open_observation, simulate
from fringecal.cli import main
from fringecal.instrument.combining import ReadingOptics, SmearingModes
from fringecal.instrument.detection import fringes
from fringecal.instrument.readings import Patterns
from fringecal.instrument.switches import SwitchPowers
from fringecal.simulation import recording as recording_module
from fringecal.simulation.noise import channel_sigma, reading_sigma
from fringecal.simulation.observing import draw_campaign, draw_recording
from fringecal.simulation.patterns import draw_patterns
from fringecal.simulation.systematics import configured_modulation

SMALL = {"n_h": 7, "n_q": 3, "n_p": 6}
OPTICS = {
    "a face, a near source and a mount": {},
    "points, far away": {
        "instrument": {"primary_profile": [], "integrate_detector_area": False},
        "observing": {"source_distance_m": None, "source_elevation_deg": None},
    },
    "a band, two planes and a pitch": {
        "instrument": {"integrate_bandwidth": True, "planes": "both"},
        "observing": {"scheme": "elliptical", "pitch_deg": 20, "source_distance_m": 1.0},
    },
    "harmonics at three source angles": {
        "instrument": {"planes": "y"},
        "observing": {"source_angles_deg": [0, 30, 75], "plate_steps_deg": []},
    },
    "a wholly polarised source": {"tolerances": {"source_degree": 0}, "instrument": {"planes": "both"}},
}


def small(observing=None, base=SMALL, **changes):
    return config_of(base=base, observing={"data": "halves", "readings": 300} | (observing or {}), **changes)


def drawn(config, seed=0):
    rng = np.random.default_rng(seed)
    return draw_recording(config, config.base, rng), rng


def package_powers(truth, patterns):
    setup, parameters, planes = truth.setup, truth.parameters, slice(0, 2)
    spread = SmearingModes.of(setup, parameters, planes)
    light = ReadingOptics.of(setup, parameters, truth.value("switch_leak"), planes, spread)
    return np.concatenate([power for _, power in light.powers(patterns)], axis=1).swapaxes(0, 1)


def four_states(n_h, i, j, pointing, channel):
    horn_open = np.ones((4, n_h), bool)
    horn_open[[1, 3], i] = horn_open[[2, 3], j] = False
    return Patterns(horn_open, np.full(4, pointing), np.full(4, channel))


@pytest.mark.parametrize("name", OPTICS)
def test_powers_are_those_of_first_principles(name):
    recording, _ = drawn(small(**OPTICS[name]))
    truth, patterns = recording.true_model(), recording.patterns
    expected = first_principles.readings_of(recording.setup, truth.all_values, patterns)
    assert_allclose(package_powers(truth, patterns), expected, atol=1e-5)
    tight = truth.with_values(switch_leak=np.zeros(7, complex))
    assert abs(package_powers(tight, patterns) - expected).max() > 0.01


@pytest.mark.parametrize("name", OPTICS)
def test_what_is_recorded_is_the_twins_with_jitter_compression_and_photons(name):
    changes = OPTICS[name] | {"observing": OPTICS[name].get("observing", {}) | {"photon_net_uk_sqrt_s": 900}}
    config = small(**changes)
    ours, _ = simulate(config, config.base, np.random.default_rng(3))
    expected, _ = read(config, 3)
    is_read = np.isfinite(expected.power)
    assert_allclose(ours.power, expected.power, atol=2e-5)
    assert_allclose(ours.sigma[is_read], expected.sigma[is_read], rtol=1e-5)


@pytest.mark.parametrize("name", OPTICS)
def test_four_readings_give_the_fringe(name):
    config = small(**OPTICS[name] | {"tolerances": {"switch_leak": 0}})
    truth = drawn(config)[0].true_model()
    powers = package_powers(truth, four_states(7, 1, 5, pointing=4, channel=4))
    fringe = fringes(truth.setup, truth.parameters, np.array([1]), np.array([5]))[0, :, 4, 4]
    assert abs(fringe).max() > 0.01
    assert_allclose(SwitchPowers(*powers).fringe(), fringe, atol=1e-5)


@pytest.mark.parametrize("observing", [{}, {"plate_steps_deg": [0, 15, 30], "source_angles_deg": [0, 45]}])
def test_four_readings_have_the_noise_of_a_fringe(observing):
    observing = load_config(overrides={"observing": observing | {"noise_formula": "switching"}}).observing
    modulation = configured_modulation(observing)
    for channel, sigma in enumerate(channel_sigma(observing, modulation, 9, 2.5)):
        four = reading_sigma(observing, modulation, four_states(9, 2, 3, 0, channel), 2.5)
        assert np.linalg.norm(four) == pytest.approx(sigma, rel=1e-12)


def test_photons_add_their_net_at_unit_power_and_a_dark_reading_keeps_one_horns_noise():
    settings = {"data": "halves", "plate_steps_deg": [0], "photon_net_uk_sqrt_s": 400}
    observing = load_config(overrides={"observing": settings}).observing
    patterns = Patterns(np.arange(4) < np.array([[0], [1], [4]]), np.zeros(3, int), np.zeros(3, int))
    absorbed = np.array([0.0, 1.0, 4.0])[:, None, None]
    sigma = reading_sigma(observing, configured_modulation(observing), patterns, 0.5, absorbed)
    assert_allclose(sigma.ravel(), [3e-6, 5e-6, 10e-6])


def test_the_truth_has_the_widths_of_the_tolerances_and_the_noise_its_sigma():
    base = {"n_h": 64, "n_q": 60, "n_p": 6}
    instrument = {"detector_positions_m": [], "integrate_detector_area": False, "planes": "both"}
    recording, rng = drawn(small(base=base, instrument=instrument, tolerances={"source_jitter": 0.01}))
    truth = recording.true_model()
    leak, kappa = truth.value("switch_leak"), truth.value("compression")
    widths = [leak.real.std(), leak.imag.std(), kappa.std(), recording.source.std()]
    assert widths == pytest.approx([0.02, 0.02, 0.05, 0.01], rel=0.25)
    assert abs(np.corrcoef(leak.real, leak.imag)[0, 1]) < 0.4
    readings, steady = recording.observe(rng), package_powers(truth, recording.patterns)
    power = recording.source[:, None, None] * steady
    pulls = (readings.power - power * (1 - kappa * power / steady.max(axis=0))) / readings.sigma
    assert pulls.std() == pytest.approx(1, abs=0.02)


def test_one_seed_gives_one_instrument_for_fringes_and_readings():
    config = config_of(base=SMALL)
    of_fringes = draw_campaign(config, config.base, np.random.default_rng(0)).true_model()
    of_readings = drawn(small())[0].true_model()
    for name, value in of_fringes.all_values.items():
        assert_array_equal(of_readings.value(name), value)


@pytest.mark.parametrize("kind", ["cycle", "pairs", "halves"])
@pytest.mark.parametrize(("n_h", "n_p", "n_c", "turns"), [(9, 10, 5, 23), (16, 24, 7, 1000), (8, 6, 4, 7)])
def test_patterns_are_spread_evenly(kind, n_h, n_p, n_c, turns):
    length = 6 if kind == "cycle" else 1
    patterns = draw_patterns(kind, n_h, n_p, n_c, turns * length, np.random.default_rng(0))
    closed, cell = ~patterns.horn_open, patterns.pointing * n_c + patterns.channel
    for index, count in ((patterns.pointing, n_p), (patterns.channel, n_c), (cell, n_p * n_c)):
        assert np.ptp(np.bincount(index, minlength=count)) <= length
    each = {"cycle": [0, 1, 2, 0, 1, 0], "pairs": [2], "halves": [n_h // 2]}[kind]
    assert closed.sum(axis=1).tolist() == each * turns
    assert np.ptp(closed.sum(axis=0)) <= (3 * turns**0.5 if kind == "halves" else 2 * (1 + (length > 1)))


@pytest.mark.parametrize("n_h", [6, 7])
def test_the_default_cycle_has_every_baseline_once_at_each_pointing_and_channel(n_h):
    patterns = drawn(small({"data": "cycle", "readings": None}, SMALL | {"n_h": n_h}))[0].patterns
    steps = ~patterns.horn_open.reshape(-1, 6, n_h)
    assert_array_equal(steps[:, 2], steps[:, 1] | steps[:, 4])
    settings = np.column_stack([patterns.pointing, patterns.channel]).reshape(-1, 6, 2)
    assert (settings == settings[:, :1]).all()
    assert len(np.unique(np.column_stack([steps[:, 2], settings[:, 0]]), axis=0)) == len(steps)
    assert len(steps) == n_h * (n_h - 1) // 2 * 6 * 7


def test_the_number_closed_the_default_count_and_scans_follow_the_config():
    observing = {"readings": None, "closed_horns": 5, "scan_readings": 84}
    patterns = drawn(small(observing, SMALL | {"baseline_fraction": 1 / 3}))[0].patterns
    closed, cell = (~patterns.horn_open).sum(axis=1), patterns.pointing * 7 + patterns.channel
    assert closed.tolist() == ([5] * 4 * 7 + [0, 0]) * 42
    assert_array_equal(cell, np.repeat(np.arange(42), 30))
    assert drawn(small({"closed_horns": 0}))[0].patterns.horn_open.all()


def test_a_large_campaign_is_streamed_and_gives_the_same(monkeypatch):
    config = small({"readings": 30_000, "photon_net_uk_sqrt_s": 100}, SMALL | {"n_q": 12})
    config = config.model_copy(
        update={"instrument": config.instrument.model_copy(update={"integrate_detector_area": False})}
    )
    recording, rng = drawn(config)
    whole = recording.observe(rng).power
    monkeypatch.setattr(recording_module, "_HOLD_UP_TO", 1000)
    monkeypatch.setattr(recording_module, "_AT_ONCE", 5000)
    (recording, rng), row = drawn(config), 0
    tracemalloc.start()
    for part in recording.powers(rng):
        assert_allclose(part, whole[row : (row := row + len(part))], atol=1e-12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert row == 30_000
    assert peak < whole.nbytes / 4


@pytest.mark.parametrize("photons", [0, 500])
def test_the_command_writes_what_the_library_draws(photons, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(recording_module, "_AT_ONCE", 1000)
    (tmp_path / "c.yaml").write_text(
        f"tolerances: lab\nobserving: {{data: Pairs, readings: 2e2, photon_net_uk_sqrt_s: {photons}}}"
    )
    flags = ["--config", "c.yaml", "--seed", "4", "--plane", "y", "--float32", "--truth", "t.nc"]
    assert main(["simulate", "--out", "o.nc", *flags]) == 0
    assert capsys.readouterr().out.endswith("5 channels, 200 readings.\n")
    recording, rng = drawn(load_config("c.yaml"), 4)
    expected, written = replace(recording, planes="both").observe(rng), open_observation("o.nc")
    assert written.power.dtype == np.float32
    assert np.isnan(written.power[:, 0]).all()
    assert_allclose(written.power[:, 1], expected.power[:, 1], rtol=1e-6)
    assert_allclose(written.sigma[:, -1], expected.sigma[:, -1], rtol=1e-6)
    assert_array_equal(written.horn_open, expected.horn_open)
    truth = xr.load_dataset("t.nc")
    assert_array_equal(truth.switch_leak_re + 1j * truth.switch_leak_im, recording.values["switch_leak"])
    assert_array_equal(truth.compression, recording.values["compression"])


@pytest.mark.parametrize(
    ("words", "text", "message"),
    [
        (
            ["simulate", "--plan", str(ROOT / "tests/samples/plan-1.csv")],
            "observing: {data: cycle}",
            "--plan is a schedule of fringes",
        ),
        (["simulate"], "observing: {data: halves, closed_horns: 9}", "leaves none of 9 horns open"),
        (["simulate"], "observing: {data: pairs, closed_horns: 3}", "it is for `data: halves`"),
        (["simulate"], "observing: {readings: 100}", "observing.readings is 100, but it is for"),
        (["simulate"], "observing: {data: cycle}\nbase: {n_h: 200}", "5,970,000 readings, above the limit"),
        (["study"], "observing: {data: cycle}\nsweeps: {n_h: [9, 200]}", "5,970,000 readings, above the"),
    ],
)
def test_what_cannot_be_done_is_refused(words, text, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.yaml").write_text(text)
    assert main([*words, "--config", "c.yaml", "--out", "out"]) == 2
    assert message in capsys.readouterr().err


def test_the_library_refuses_too_many_readings_for_the_detectors():
    config = load_config(overrides={"observing": {"data": "pairs", "readings": 10**6}, "base": {"n_q": 4000}})
    with pytest.raises(InputError, match="above the limit of 500,000 for 9 horns and 4000 detectors"):
        simulate(config, config.base, np.random.default_rng(0))
