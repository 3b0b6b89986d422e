"""Puts the workflow, which lies at the top of the checkout, and the commit into the wheel."""

import shutil
import subprocess
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py
from setuptools.command.sdist import sdist

TOP = Path(__file__).parent


def commit() -> str:
    if (TOP / "COMMIT").exists():  # an unpacked source distribution
        return (TOP / "COMMIT").read_text(encoding="ascii")
    if not (TOP / ".git").exists():
        return "unknown\n"
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(command, cwd=TOP, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return "unknown\n"


class BuildWithWorkflow(build_py):
    def run(self) -> None:
        if self.editable_mode:
            return super().run()
        package = Path(self.build_lib, "fringecal")
        shutil.rmtree(package, ignore_errors=True)  # an earlier build may hold files that are gone since
        super().run()
        bundle = package / "bundle"
        for folder in ("workflow", "profiles"):
            shutil.copytree(TOP / folder, bundle / folder, ignore=shutil.ignore_patterns("__pycache__", ".*"))
        for file in ("Snakefile", "config.yaml"):
            shutil.copy(TOP / file, bundle)
        (bundle / "COMMIT").write_text(commit(), encoding="ascii")


class SourceWithCommit(sdist):
    def make_release_tree(self, base_dir: str, files: list[str]) -> None:
        super().make_release_tree(base_dir, files)
        Path(base_dir, "COMMIT").write_text(commit(), encoding="ascii")


setup(cmdclass={"build_py": BuildWithWorkflow, "sdist": SourceWithCommit})
