"""Which code made a result."""

import hashlib
import re
import subprocess
from functools import cache
from importlib.metadata import version
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^ *(?:from|import) fringecal([\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_TEMPLATE = re.compile(r"[\w-]+\.html")
# These carry results and messages about, and change no number.
_PLUMBING = (
    "errors.py",
    "files/atomic.py",
    "files/netcdf/hdf5.py",
    "files/netcdf/length.py",
    "files/provenance.py",
    "files/results/studies.py",
    "progress.py",
    "study/running/jobs.py",
)


@cache
def commit() -> str:
    """The commit of the checkout or wheel, ending in -dirty if tracked files differed, or `unknown`."""
    if (stamp := PACKAGE / "bundle" / "COMMIT").exists():
        return stamp.read_text(encoding="ascii").strip()
    root = PACKAGE.parents[1]
    if not (root / ".git").exists():
        return "unknown"
    command = ["git", "-C", str(root), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


@cache
def versions() -> str:
    packages = ("fringecal", "numpy", "scipy", "xarray", "camb", "matplotlib", "snakemake")
    return ", ".join(f"{name} {version(name)}" for name in packages)


def code_digest(*parts: str | Path) -> str:
    """A digest of some of the package's files or folders. Snakemake does not notice edited modules."""
    digest = hashlib.sha256()
    for part in parts:
        path = PACKAGE / part
        for file in sorted([*path.rglob("*.py"), *path.rglob("*.html")]) if path.is_dir() else [path]:
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def files_behind(*scripts: Path) -> list[Path]:
    """The scripts, the package's modules that they import however indirectly, and their templates."""
    found: set[Path] = set()
    waiting = list(scripts)
    while waiting:
        for file in _used_by(waiting.pop()) - found:
            found.add(file)
            waiting.append(file)
    return [*scripts, *sorted(found)]


@cache
def _used_by(file: Path) -> set[Path]:
    text = file.read_text(encoding="utf-8")
    used = set()
    for module, names in _IMPORT.findall(text):
        used |= {f"fringecal{module}", *(f"fringecal{module}.{name}" for name in re.findall(r"\w+", names))}
    files = {_modules()[name] for name in used & _modules().keys()}
    templates = [file.parent / name for name in _TEMPLATE.findall(text)] if ".html" in text else []
    return files | {path for path in templates if path.is_file()}


@cache
def _modules() -> dict[str, Path]:
    """The files of the package that can change a number, by the names under which they are imported."""
    files = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    return {
        f"fringecal/{name}".removesuffix(".py").removesuffix("/__init__").replace("/", "."): path
        for name, path in files.items()
        if name not in _PLUMBING
    }
