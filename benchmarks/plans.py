"""Time and memory of `fringecal plan` for 24 hours, and simulated solves of its plans."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from fringecal.instrument.qubic import qubic_detectors, qubic_horns

CONFIGS = {
    "demonstrator": {"instrument": {"preset": "demonstrator"}},
    "full": {"instrument": {"preset": "full"}},
    "laboratory": {"instrument": {"preset": "laboratory"}},
    "full_laboratory": {
        "instrument": {
            "preset": "laboratory",
            "horn_positions_m": qubic_horns("full").tolist(),
            "detector_positions_m": qubic_detectors("full").tolist(),
        }
    },
}
TOY = {"base": {"n_h": 9, "n_q": 4}, "plan": {"most_pointings": 16}}


def plan(folder: Path, preset: str, config: dict, *more: str) -> None:
    (folder / "c.yaml").write_text(json.dumps(config))
    words = [sys.executable, "-m", "fringecal", "plan", "--config", "c.yaml", "--hours", "24", "--quiet"]
    began = time.perf_counter()
    with subprocess.Popen([*words, *more], cwd=folder) as process:
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    print(f"== {preset} {' '.join(more)}: {seconds:.1f} s, {usage.ru_maxrss * 1024e-9:.2f} GB\n", flush=True)
    if status:
        raise RuntimeError("the plan failed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(CONFIGS), default=list(CONFIGS))
    parser.add_argument(
        "--verify", nargs="?", const="30", metavar="N", help="solves of each demonstrator's plan"
    )
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    arguments = parser.parse_args()
    configs = {"toy": TOY} if arguments.toy else {preset: CONFIGS[preset] for preset in arguments.only}
    with tempfile.TemporaryDirectory() as name:
        for preset, config in configs.items():
            plan(Path(name), preset, config)
            if arguments.verify and not preset.startswith("full"):
                plan(Path(name), preset, config, "--verify", arguments.verify)
