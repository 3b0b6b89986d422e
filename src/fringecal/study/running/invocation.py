"""Snakemake's command line: reading it, running it, and the two places where we make up for it."""

import atexit
import gc
import io
import os
import shlex
import sys
from argparse import Namespace
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import snakemake.cli

from fringecal import surroundings
from fringecal.errors import InputError
from fringecal.files.settings.layers import load_typed
from fringecal.study.design.limits import check_size
from fringecal.study.running.folder import check_inputs_are_safe
from fringecal.study.running.options import is_for_cluster, reruns
from fringecal.study.running.run import Run, default_folder
from fringecal.study.running.snakefile import refusing
from fringecal.study.running.watch import close_readers

# What the patch reads and sets among Snakemake's parsed arguments.
_READ = {"directory", "executor", "rerun_triggers", "snakefile", "targets"}
_SET = {"config", "configfile", "forcerun", "until"}


def read_arguments(words: list[str]) -> Namespace:
    """Snakemake's options with those of any profile. A mistake gives one line, without the long usage."""
    with redirect_stderr(io.StringIO()) as printed:
        try:
            return snakemake.cli.parse_args(words)[1]
        except SystemExit as end:
            if not end.code:  # after --help
                raise
            cause = printed.getvalue().rpartition("error: ")[2]
        except Exception as error:  # a profile can fail in YAML, in its template or in Snakemake
            cause = str(error)
    raise InputError(f"Snakemake refuses its arguments or profile: {' '.join(cause.split())}")


def run_snakemake(words: list[str]) -> int:
    """Its exit status. It runs in this process, so that ending the command ends the run."""
    python = sys.executable
    try:
        snakemake.cli.main(words)
    except SystemExit as end:
        return int(end.code or 0)
    finally:
        sys.executable = python
        close_readers()
        atexit.register(gc.freeze)  # Python's last collection would take half a second
    return 0


def quote_python() -> None:
    """Snakemake puts `sys.executable` into each job's shell command as it stands, so no job could start from
    a folder such as "My projects". Any other path stays as it is.
    """
    if os.path.exists(sys.executable):
        sys.executable = shlex.quote(sys.executable)


def read_configs_as_typed() -> None:
    """The default profile's patch of the `snakemake` command, whose own reader of `--configfile` and
    `--config` ends in a traceback on UTF-16 or on `base.n_h=16`.

    Those options are read as `fringecal study` reads them, and Snakemake gets in their place what that
    command would give it: the frozen config, and `--forcerun` for results of any other. A Snakemake that
    the patch does not fit is left as it is, and reads them itself.
    """
    if (proceed := getattr(snakemake.cli, "args_to_api", None)) is None:
        return

    def with_frozen_config(given: Any, *others: Any, **named: Any) -> Any:
        with surroundings.settled():
            if isinstance(given, Namespace) and vars(given).keys() >= _READ | _SET:
                with refusing():
                    _freeze_config(given)
            return proceed(given, *others, **named)

    snakemake.cli.args_to_api = with_frozen_config


def _freeze_config(given: Namespace) -> None:
    home = Path(given.snakefile or "Snakefile").parent
    if not (home / "profiles" / "default").is_dir():  # someone else's workflow, run from our checkout
        return
    files, working_folder = [home / "config.yaml", *(given.configfile or ())], Path(given.directory or ".")
    config, inputs = load_typed(files, given.config or (), "--config")
    check_size(config)
    run = Run(config, default_folder(config), on_cluster=is_for_cluster(given))
    check_inputs_are_safe(working_folder / run.folder, inputs)
    given.configfile, given.config = [run.freeze(working_folder)], None
    vars(given).update(reruns(run, given))
