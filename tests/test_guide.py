"""The commands of docs/guide.md, as a new user would paste them."""

import re
import shlex
import sys

import pytest
from cases import ROOT
from studies import run_warm

from fringecal import open_result


def test_the_guide_leads_from_a_layout_to_a_report(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "guide.md").read_text(encoding="utf-8"), re.S)
    command = f'fringecal() {{ {shlex.quote(sys.executable)} -m fringecal "$@"; }}\n'
    output = run_warm(["bash", "-ec", command + "".join(blocks)], tmp_path)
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
