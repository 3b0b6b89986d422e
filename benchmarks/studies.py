"""Times studies beside those of an earlier commit in the same environment, and compares their tables."""

import argparse
import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
TOY = [f"CONFIG={ROOT / 'tests/samples/config-1.yaml'}", "ARGS=--set ladder.enabled=false -- table2.csv"]


def unpack(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    compileall.compile_dir(folder / "src", quiet=1)
    return folder


def timed(checkout: Path, target: str, out: Path, options: list[str]) -> tuple[float, int]:
    """The seconds of `make`, without its install, and the lines that it prints."""
    command = [
        "make",
        "-C",
        checkout,
        target,
        f"OUT={out}",
        "READY=",
        f"FRINGECAL={sys.executable} -m fringecal",
        *options,
    ]
    environment, began = os.environ | {"PYTHONPATH": str(checkout / "src")}, time.perf_counter()
    done = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stdout)
    return time.perf_counter() - began, len(done.stdout.splitlines())


def compare(old: Path, new: Path) -> None:
    """The largest change in each column: absolute for the exponents, and relative for Table 3."""
    for name in ("table2.csv", "table3.csv"):
        before, after = (pd.read_csv(folder / name).select_dtypes("number") for folder in (old, new))
        change = (after[before.columns] - before).abs() / (1 if name == "table2.csv" else before)
        print(
            f"  {name}: "
            + ", ".join(f"{column} {most:.1e}" for column, most in change.max().dropna().items())
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="76b27fc", metavar="COMMIT")
    parser.add_argument("--only", nargs="+", default=["quick", "study", "qubic"], metavar="TARGET")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder to keep the results in")
    parser.add_argument("--toy", action="store_true", help="a tiny study's tables, with HEAD on both sides")
    arguments = parser.parse_args()
    if arguments.toy:
        arguments.against, arguments.only = "HEAD", ["study"]
    with tempfile.TemporaryDirectory() as scratch:
        commits = {"old": arguments.against, "new": "HEAD"}
        checkouts = {side: unpack(commit, Path(scratch, side)) for side, commit in commits.items()}
        for target in arguments.only:
            outs = {
                side: (arguments.keep or Path(scratch)).absolute() / f"{target}-{side}" for side in commits
            }
            options = TOY if arguments.toy else []
            old, old_lines = timed(checkouts["old"], target, outs["old"], options)
            new, lines = timed(checkouts["new"], target, outs["new"], options)
            print(f"make {target}: {new:.0f} s and {lines} lines, against {old:.0f} s and {old_lines} lines")
            print(f"  {new / old:.2f} times as long")
            compare(**outs)
            sys.stdout.flush()
