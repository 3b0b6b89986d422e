"""Run a study: the Monte Carlo, its tables and figures, and the report.

A study that was interrupted carries on, and one whose config was edited runs only what has changed.
"""

import argparse
import sys
import tempfile
from contextlib import ExitStack, chdir
from pathlib import Path
from typing import TYPE_CHECKING

from fringecal.errors import InputError

if TYPE_CHECKING:
    from fringecal.config import Config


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


def _config_and_folder(arguments: argparse.Namespace) -> tuple["Config", Path]:
    from fringecal.files.settings.layers import load_typed
    from fringecal.files.text import shown
    from fringecal.study.design.limits import check_size
    from fringecal.study.running.folder import check_inputs_are_safe
    from fringecal.study.running.run import default_folder

    config, inputs = load_typed(arguments.config, arguments.set, "--set")
    folder = arguments.out.expanduser() if arguments.out else default_folder(config)
    check_inputs_are_safe(folder, inputs)
    if not arguments.figures:
        check_size(config)
        return config, folder
    from fringecal.study.running.archive import archived_config

    for word in arguments.set:
        if word.partition("=")[0].strip().lower() != "name":
            raise InputError(f"--figures keeps the config in study.nc; drop it or --set {shown(word)}")
    return archived_config(folder), folder


def _check_slurm(given: argparse.Namespace) -> None:
    from fringecal.study.running import slurm

    slurm.check_programs()
    interval = float(given.slurm_init_seconds_before_status_checks)
    if given.slurm_status_command == "squeue" and slurm.falls_back_to_sacct(interval):
        print(
            "Slurm's MinJobAge is short or hidden, so the jobs' states will come from sacct. "
            "That never ends on a cluster without accounting; see docs/cluster.md.",
            file=sys.stderr,
        )


def _snakemake_words(arguments: argparse.Namespace) -> tuple[list[str], argparse.Namespace]:
    """Our own, and what Snakemake reads from them together with the user's."""
    from fringecal.study.running import invocation, options
    from fringecal.study.running.run import HOME

    words = [*options.defaults(), *["--dry-run"] * arguments.dry_run]
    words += [] if arguments.verbose else ["--logger-fringecal-bar"]
    if arguments.profile:
        words += ["--profile", str(_profile(arguments.profile, HOME))]
    given = invocation.read_arguments([*words, *arguments.snakemake])
    if given.config or given.configfile:
        raise InputError("give settings to `fringecal study` itself, with --config or --set before the `--`")
    if given.executor == "slurm" and not given.dryrun:
        _check_slurm(given)
    return words + options.cores(arguments.cores, given), given


def run(arguments: argparse.Namespace) -> int:
    from fringecal.study.running import invocation, options
    from fringecal.study.running.folder import check_writable, date_of, drop_claim, locked
    from fringecal.study.running.products import makeable_results, results_of
    from fringecal.study.running.run import Run

    config, folder = _config_and_folder(arguments)
    words, given = _snakemake_words(arguments)
    if arguments.figures:
        print(f"Using the config that is stored in {folder / results_of(config)[0]}", flush=True)

    # A folder of the user's choice is entered, so that its name never meets a shell or a wildcard.
    place = folder if arguments.out else Path()
    study = Run(config, Path() if arguments.out else folder, arguments.figures, options.is_for_cluster(given))
    directory = Path(given.directory or "")
    folder = place / directory / study.folder
    with ExitStack() as stack:
        if not given.dryrun:
            check_writable(folder)
        elif not place.exists():
            place = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        place.mkdir(parents=True, exist_ok=True)
        if given.unlock:
            drop_claim(folder)
        elif folder.exists() and not given.dryrun:
            stack.enter_context(locked(folder))
        before = {name: date_of(folder / name) for name in ("summary.txt", *makeable_results(study))}
        with chdir(place):
            words = ["--configfile", str(study.freeze(directory)), *words]
            words = options.joined(words, arguments.snakemake, options.reruns(study, given))
            status = invocation.run_snakemake(words)
    if status == 0 and not given.dryrun and not given.touch:
        # Words for Snakemake may ask for other targets, for an answer such as --dag, or for a deletion.
        written = [name for name, date in before.items() if date_of(folder / name) not in (date, None)]
        if "summary.txt" in written or not arguments.snakemake:
            print((folder / "summary.txt").read_text(encoding="utf-8"))
            print(f"The results are in {folder}; open {folder / 'report.html'}")
        elif written:
            print(f"The results are in {folder}")
    return status
