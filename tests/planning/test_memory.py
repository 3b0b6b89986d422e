"""What cannot fit into memory is refused before it starts."""

import re
import resource
import subprocess
import sys
import tracemalloc
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from fringecal import InputError, load_config
from fringecal.cli import main
from fringecal.forecast.simulated import simulated_solve
from fringecal.planning import memory
from fringecal.planning.design import Design
from fringecal.planning.plan import check_plannable
from fringecal.planning.predictor import Predictor
from fringecal.planning.verify import Verification, check_verifiable

CAP = 2 * 10**9
PLAN = ["plan", "--config", "c.yaml", "--hours", "24"]


@pytest.fixture(autouse=True)
def small_machine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(memory, "memory_at_hand", lambda: CAP)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is enforced only there")
def test_the_largest_instrument_is_refused_under_a_cap_on_the_address_space():
    Path("c.yaml").write_text("base: {n_h: 1000, n_q: 10000, n_p: 10000}")
    ended = subprocess.run(
        [sys.executable, "-m", "fringecal", *PLAN],
        capture_output=True,
        text=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP)),
    )
    (line,) = ended.stderr.splitlines()
    assert (ended.returncode, ended.stdout) == (2, "")
    assert re.search(r"1000 horns, 10,000 detectors.* needs about .* the 2 GB at hand; lower base", line)


@pytest.mark.parametrize(
    "settings",
    [
        {"base": {"n_h": 250, "n_q": 10_000}},
        {"base": {"n_h": 300, "n_q": 16}},
        {"base": {"n_h": 200, "n_q": 1}, "tolerances": "lab"},
        {"base": {"n_h": 100}, "tolerances": "lab", "plan": {"most_pointings": 512}},
        {
            "base": {"n_h": 100},
            "observing": {"plate_steps_deg": list(range(64))},
            "plan": {"source_angles": 8},
        },
    ],
)
def test_each_kind_of_size_counts(settings):
    with pytest.raises(InputError, match=r"a plan for .* needs about"):
        check_plannable(load_config(overrides=settings))


@pytest.mark.parametrize("preset", ["demonstrator", "laboratory"])
def test_the_demonstrator_fits(preset):
    check_verifiable(load_config(overrides={"instrument": {"preset": preset}}))


@pytest.mark.parametrize("data", ["fringes", "pairs"])
def test_solves_that_no_campaign_allows_are_refused_before_the_search(data, capsys, monkeypatch):
    monkeypatch.setattr(Predictor, "for_ranking", lambda *_, **__: pytest.fail("it began to search"))
    Path("c.yaml").write_text(
        f"base: {{n_h: 40, n_q: 10000}}\ntolerances: lab\nplan: {{solved_detectors: 10000, data: {data}}}"
    )
    assert main([*PLAN, "--verify"]) == 2
    assert "--verify needs about" in capsys.readouterr().err


def test_solves_are_checked_again_for_the_campaign_that_was_chosen():
    """Only fringes this noisy are stored, which is not known before there is a plan."""
    config = load_config(overrides={"base": {"n_h": 40, "n_q": 2000}})
    check_verifiable(config)
    design = Design("elliptical", 12, 8, 100)
    plan = Mock(config=config, design=design, schedule=Mock(t_b=1e-8))
    with pytest.raises(InputError, match="--verify needs about"):
        Verification(plan)


def test_memory_that_runs_out_all_the_same_gets_one_line(capsys, monkeypatch):
    monkeypatch.setattr(Predictor, "for_ranking", lambda *_, **__: np.empty(2**57))
    assert main(["plan", "--hours", "1"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "the memory ran out" in line


@pytest.mark.parametrize(
    ("settings", "design", "is_solved"),
    [
        ({"base": {"n_h": 9}, "tolerances": "lab"}, Design("elliptical", 512, 8, 36), False),
        (
            {"base": {"n_h": 16}, "tolerances": "lab"},
            Design("linear", 64, 8, data="pairs", readings=2048),
            False,
        ),
        ({"base": {"n_h": 16, "n_q": 300}}, Design("elliptical", 24, 8, 100), True),
    ],
)
def test_the_estimate_is_above_the_arrays_at_the_peak_but_not_far(settings, design, is_solved, monkeypatch):
    monkeypatch.setattr(memory, "_PROGRAM", 0)
    predictor = Predictor(config := load_config(overrides=settings))
    tracemalloc.start()
    if is_solved:
        simulated_solve(config, predictor.schedule(design, 1.0), np.random.default_rng(0))
    else:
        predictor.errors(design, 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    estimate = memory.solve_bytes(config, design, 1.0) if is_solved else memory.forecast_bytes(config, design)
    assert peak < estimate < 3 * peak
