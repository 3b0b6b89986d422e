"""The commands of docs/guide.md, as a new user would paste them."""

import re
import shlex
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from cases import ROOT

from fringecal import open_result
from fringecal.cli import main


@pytest.fixture
def followed(tmp_path, monkeypatch, capfd):
    """Runs the part under a heading, and returns what that printed.

    bash gets all but the `fringecal` commands, which run here to share their imports and CAMB's spectra.
    """

    def follow(heading):
        parts = (ROOT / "docs" / "guide.md").read_text(encoding="utf-8").split("\n## ")
        (part,) = (part for part in parts if part.startswith(heading))
        script = "".join(re.findall(r"```sh\n(.*?)```", part, re.S))
        for piece in re.split(r"^(fringecal .*)\n", script, flags=re.M):
            if piece.startswith("fringecal "):
                command, bars, otherwise = piece.partition("||")
                piece = f"(exit {main(shlex.split(command)[1:])}) {bars}{otherwise}"
            subprocess.run(["bash", "-ec", piece], check=True)
        return capfd.readouterr().out

    monkeypatch.chdir(tmp_path)
    return follow


def test_the_guide_leads_from_raw_readings_to_a_beam_its_r_and_its_peaks(followed, tmp_path):
    assert "converged" in followed("From raw readings")
    beam, leakage = (open_result(tmp_path / f"{name}.nc") for name in ("beam", "leakage"))
    assert 0.01 < float(abs(beam.beam - beam.beam_nominal).max() / beam.beam.max()) < 1
    before, after = (
        float(leakage[name].sel(demodulation="eq35")) for name in ("r_uncalibrated", "r_expected")
    )
    assert before > 0.1 and 0 < after < before / 30
    with fits.open(tmp_path / "peaks.fits") as table:
        assert len(table[2].data) == 248 and np.count_nonzero(table[2].data[:, 0]) == 12


def test_the_guide_leads_from_a_layout_to_a_report(followed, tmp_path):
    output = followed("From your layout")
    assert "Plan for 10 horns and 2 × 6 detectors: 8 hours" in output
    assert "1 of 1 simulated solves converged" in output
    assert "A poor fit, as it should be." in output
    assert all((tmp_path / name).stat().st_size for name in ("plan.png", "shortest.csv", "solution.html"))

    solution, truth, mended = (
        open_result(tmp_path / f"{name}.nc") for name in ("solution", "truth", "mended")
    )
    assert (abs(solution.horn_position - truth.horn_position) < 5 * solution.horn_position_sigma).all()
    assert [fit.chi2 / fit.dof for fit in (solution, mended)] == pytest.approx([1, 1], abs=0.05)
    expected = float(re.search(r"horn position \(m\) +(\S+)", output)[1])
    assert float((solution.horn_position_sigma**2).mean()) ** 0.5 == pytest.approx(expected, rel=0.3)
