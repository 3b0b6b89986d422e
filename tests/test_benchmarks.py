"""Every script that `make benchmark` runs, at its toy size. What it finds is checked, and no time is."""

import re
import subprocess
import sys

import pytest
from cases import ROOT

SCRIPTS = sorted((ROOT / "benchmarks").glob("*.py"))
# What each part of a benchmark prints.
EXPECTED = {
    "against_hera_cal": ["hera_cal is left out", r"16  fringecal .* (0\.9|1\.[01])\d+\n"],
    # A Jacobian with a mistake would need many more steps.
    "against_scipy": [r"lm .* [1-5] Jacobians", r"trf .* [1-5] Jacobians", r"takes \d+ to \d+ times"],
    "estimates": [r"nh9_nq9_np10\S+( +[\d.]+){4}\n", r"uncalibrated target( +[\d.]+){4}\n"],
    "full_size": [
        "With beam widths and source power fitted",
        "Up to full size, ten times n_p",
        "With 9 horns, ten times n_p",
        r"Share: \d+%",
        "With half of the baselines",
        r"4.5 degrees off:\n.* [0-4]\.\d  converged",
    ],
    "lab_statistics": [
        r"== pulls\n\{'converged': 2\}",
        r"== readings\n\{'converged': 2\}",
        r"\nswitch_leak +-?0\.\d\d +[01]\.\d\d",
        r"== minima\n.*\n +1 x +paper .*\{'converged': 1\}",
    ],
    "large_study": [r"study\.nc has [\d.]+ MB"],
    "leakage": [r"two planes: [\d.]+ s", "seven steps, Eq. 35: T", "2 of 2 converged", "after / expected"],
    "monte_carlo": [r"scatters_as_its_bound_says.*PASSED", r"= 2 passed"],
    "optics": [
        rf"{name}: \{{'converged': 1\}}, rms pulls \[" for name in ("noise 1", "a free α", "the optics")
    ],
    "partly_redundant": [r"hexagons.*\n +chosen .* chi2/dof (0\.9|1\.0).* 38 antennas", r"MWA.*\n +chosen"],
    "plans": ["Plan for 9 horns", r"== toy.* s, [\d.]+ GB"],
    "readings": ["readings .* converged", r"rms pulls: alpha_re [01]\.", r"Fisher product: \d+ modes"],
    "readings_gain": [r"paper +9 horns: cycle \d", r"halves .* of which 2 and 2 converged"],
    "stored": ["preset .* converged", "pointings .* converged", "10% NaN .* converged"],
    "studies": ["times as", r"table3\.csv"],
}


@pytest.mark.benchmarks
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_a_benchmark_runs_at_its_toy_size(script, tmp_path):
    done = subprocess.run([sys.executable, script, "--toy"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert not re.search(r"\bnan\b", done.stdout), done.stdout
    for pattern in EXPECTED.get(script.stem, [r"\d"]):
        assert re.search(pattern, done.stdout), done.stdout
    assert not list(tmp_path.iterdir())
