"""Run a study: the Monte Carlo, its tables and figures, and the report.

A study that was interrupted carries on, and one whose config was edited runs only what has changed.
"""

import argparse
import os
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from fringecal.errors import InputError


def _cores(text: str) -> str:
    if text.lower() != "all" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text} should be a whole number above 0, or `all`")
    return text.lower()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--config",
        metavar="F",
        action="append",
        default=[],
        help="what differs from the defaults; repeatable",
    )
    add("--set", metavar="KEY=VALUE", action="append", default=[], help="one setting, such as base.n_h=16")
    add("--out", metavar="DIR", type=Path, help="the folder of the results (default: results/<name>)")
    add(
        "--cores", metavar="N", type=_cores, default="all", help="cores to use on this machine (default: all)"
    )
    add("--profile", metavar="P", help="`slurm`, or the folder of your own Snakemake profile")
    add("--dry-run", action="store_true", help="list the jobs, count the solves and estimate the time")
    add("--figures", action="store_true", help="make the tables, figures and report again from study.nc")
    add("--verbose", action="store_true", help="print Snakemake's own log in place of the progress")
    add("snakemake", nargs="*", metavar="-- ARGUMENT", help="passed on to Snakemake")


def _profile(name: str, home: Path) -> Path:
    for path in (Path(name), home / "workflow" / "profiles" / name):
        if path.is_file() or any(path.glob("*.yaml")):
            return path.absolute()
    raise InputError(f"--profile: {name} is neither `slurm` nor a folder with a config.yaml")


def _default_words(home: Path) -> list[str]:
    """The options of the default profile. If it were named, Snakemake would print a line about it."""
    import yaml

    profile = yaml.safe_load((home / "profiles" / "default" / "config.yaml").read_bytes())
    words = ["--workflow-profile", "none"]
    for option, value in profile.items():
        if not option.startswith("__"):
            words += [
                f"--{option}",
                *([] if value is True else value if isinstance(value, list) else [value]),
            ]
    return words


def _core_words(cores: str, given: argparse.Namespace) -> list[str]:
    """given: Snakemake's other options. On a cluster, its --cores would limit the whole queue."""
    if given.executor not in (None, "local"):
        return [] if cores == "all" else ["--local-cores", cores]
    return [] if cores == "all" and (given.cores or given.jobs) else ["--cores", cores]


def run(arguments: argparse.Namespace) -> int:
    from fringecal.files.atomic import check_outputs
    from fringecal.files.config_file import load_typed
    from fringecal.files.text import shown
    from fringecal.study.design.limits import check_size
    from fringecal.study.running.folder import LOCK, date_of, drop_claim, locked
    from fringecal.study.running.internals import read_arguments, run_snakemake
    from fringecal.study.running.run import HOME, Run, default_folder

    config = load_typed(arguments.config, arguments.set, "--set")
    folder = arguments.out.expanduser() if arguments.out else default_folder(config)
    if arguments.figures:
        from fringecal.study.running.archive import archived_config

        for word in arguments.set:
            if word.partition("=")[0].strip().lower() != "name":
                raise InputError(f"--figures keeps the config in study.nc; drop it or --set {shown(word)}")
        config = archived_config(folder)
    else:
        check_size(config)
    check_outputs([folder / "study.nc"])

    words = [
        "--snakefile",
        str(HOME / "Snakefile"),
        *_default_words(HOME),
        *["--dry-run"] * arguments.dry_run,
    ]
    words += [] if arguments.verbose else ["--logger-fringecal-bar"]
    if arguments.profile:
        words += ["--profile", str(_profile(arguments.profile, HOME))]
    given = read_arguments([*words, *arguments.snakemake])
    words += _core_words(arguments.cores, given)
    if given.executor == "slurm" and not given.dryrun and not shutil.which("sbatch"):
        raise InputError("Slurm's sbatch is not on PATH; run this on a cluster's login node")
    if given.unlock:
        drop_claim(folder)
    elif folder.exists() and not given.dryrun:
        with locked(folder):
            pass  # the workflow takes the lock for itself; trying it here makes a refusal the only line

    if arguments.figures:
        print(
            f"Using the config that is stored in {folder / ('lab.nc' if config.lab.enabled else 'study.nc')}",
            flush=True,
        )
    summary = folder / "summary.txt"
    before = {path: date_of(path) for path in (summary, folder / LOCK)}
    with tempfile.TemporaryDirectory() as scratch:
        # A folder of the user's choice is entered, so that its name never meets a shell or a wildcard.
        place = folder if arguments.out else Path()
        if arguments.dry_run and not place.exists():
            place = Path(scratch)
        place.mkdir(parents=True, exist_ok=True)
        frozen = Run(config, Path() if arguments.out else folder, arguments.figures).freeze(Path(scratch))
        with chdir(place):
            status = run_snakemake(["--configfile", os.fspath(frozen), *words, *arguments.snakemake])
    if status == 0 and not given.dryrun and not given.touch:
        # Words for Snakemake may ask for other targets, or only for an answer such as --dag.
        written = [path for path, date in before.items() if date_of(path) != date]
        if summary in written or not arguments.snakemake:
            print(summary.read_text(encoding="utf-8"))
            print(f"The results are in {folder}; open {folder / 'report.html'}")
        elif written:
            print(f"The results are in {folder}")
    return status
