"""All that a study needs of Snakemake beyond its documented interfaces, each part with its reason.

Every name is checked before it is used, and pyproject.toml allows only releases that are known to have them.
"""

import io
import shlex
import sys
from contextlib import redirect_stderr
from functools import reduce
from importlib.metadata import version
from inspect import getattr_static
from pathlib import Path
from typing import Any

from fringecal.errors import InputError

SUPPORTED = "snakemake>=9.27,<9.28"
PYTHON = sys.executable


def _require(owner: object, *names: str) -> None:
    for name in names:
        try:
            reduce(getattr_static, name.split("."), owner)  # a property may not be ready to be read
        except AttributeError:
            raise InputError(
                f"Snakemake {version('snakemake')} lacks {name}, which fringecal relies on; "
                f"run `pip install '{SUPPORTED}'`"
            ) from None


def leave_configs_unread() -> None:
    """Stop the `snakemake` command from parsing `--configfile` and `--config`, which we read as typed.

    Its own reader comes before the Snakefile, and ends in a traceback on UTF-16 or on `base.n_h=16`.
    """
    import snakemake.cli
    import snakemake.settings.types

    _require(snakemake, "cli.parse_config", "settings.types.load_configfile")
    snakemake.settings.types.load_configfile = lambda path: {}
    snakemake.cli.parse_config = lambda entries: {}


def read_arguments(words: list[str]) -> Any:
    """Snakemake's options with those of any profile, which decide what `--cores` means.

    A mistake gives one line, without the long usage.
    """
    import snakemake.cli

    _require(snakemake, "cli.parse_args")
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
    import snakemake.cli

    _require(snakemake, "cli.main")
    try:
        snakemake.cli.main(words)
    except SystemExit as end:
        return int(end.code or 0)
    finally:
        sys.executable = PYTHON
    return 0


class Invocation:
    """How Snakemake was called, from the Snakefile's `workflow`."""

    def __init__(self, workflow: Any) -> None:
        _require(workflow, "config_settings.configfiles", "config_settings.config_args", "configfiles")
        _require(workflow, "is_main_process", "non_local_exec", "remote_exec", "rerun_triggers")
        _require(workflow, "resource_settings.cores", "execution_settings")
        self._workflow = workflow
        self.config_files: list[Path] = list(workflow.config_settings.configfiles)
        self.config_words: list[str] = list(workflow.config_settings.config_args)
        self.is_main: bool = workflow.is_main_process
        self.cores: int = workflow.resource_settings.cores or 1
        workflow.configfiles = []  # `--report` would read them again, as they are by then
        # A cluster job's command holds this as it stands. Only a path with a space or the like is changed.
        sys.executable = shlex.quote(PYTHON)

    @property
    def is_on_cluster(self) -> bool:
        return bool(self._workflow.non_local_exec or self._workflow.remote_exec)

    @property
    def follows_settings(self) -> bool:
        """False after `--rerun-triggers mtime`."""
        return any(trigger.name == "PARAMS" for trigger in self._workflow.rerun_triggers)

    def keep_hooks(self) -> None:
        """Undo `--no-hooks`, for without `onstart` there is no lock, and outdated results are only deleted.

        These settings come after the Snakefile is read, and only if jobs are to be run.
        """
        if self.is_main and (settings := self._workflow.execution_settings):
            _require(settings, "no_hooks")
            settings.no_hooks = False

    def give_jobs(self, config: Path) -> None:
        """A cluster job reads the Snakefile again. It gets this, for the user may edit what they gave."""
        self._workflow.config_settings.configfiles = [config]
        self._workflow.config_settings.config_args = []
