"""Time and memory of `fringecal plan` for 24 hours, and simulated solves of its plans."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def plan(folder: Path, preset: str, *more: str) -> None:
    (folder / "c.yaml").write_text(f"instrument: {{preset: {preset}}}")
    words = [
        sys.executable,
        "-m",
        "fringecal",
        "plan",
        "--config",
        "c.yaml",
        "--hours",
        "24",
        "--quiet",
        *more,
    ]
    began = time.perf_counter()
    with subprocess.Popen(words, cwd=folder) as process:
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    print(f"== {preset} {' '.join(more)}: {seconds:.1f} s, {usage.ru_maxrss * 1024e-9:.2f} GB\n", flush=True)
    if status:
        raise RuntimeError("the plan failed")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        plan(Path(name), "demonstrator")
        plan(Path(name), "full")
        if "--verify" in sys.argv:
            plan(Path(name), "demonstrator", "--verify", "100")
            plan(Path(name), "full", "--verify")
