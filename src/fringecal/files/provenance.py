"""Which code made a result."""

import hashlib
import subprocess
from importlib.metadata import version
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def commit() -> str:
    """The checkout's commit, ending in -dirty if tracked files differ; `unknown` outside a checkout."""
    root = _PACKAGE.parents[1]
    if not (root / ".git").exists():
        return "unknown"
    command = ["git", "-C", str(root), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def versions() -> str:
    return ", ".join(f"{name} {version(name)}" for name in ("fringecal", "numpy", "scipy", "xarray", "camb"))


def code_digest(*parts: str) -> str:
    """A digest of some of the package's files or folders. Snakemake does not notice edited modules."""
    digest = hashlib.sha256()
    for part in parts:
        path = _PACKAGE / part
        for file in sorted([*path.rglob("*.py"), *path.rglob("*.html")]) if path.is_dir() else [path]:
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
