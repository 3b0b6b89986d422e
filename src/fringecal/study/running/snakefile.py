"""What the Snakefile calls outside its rules: the check of its config, and its hooks."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from snakemake.logging import logger
from snakemake.utils import update_config

from fringecal.errors import InputError, refusal
from fringecal.files.settings.layers import load_mapping
from fringecal.files.settings.yaml_text import read_yaml
from fringecal.study.design.limits import check_size
from fringecal.study.running import slurm
from fringecal.study.running.folder import bring_dates_back, check_writable, date_of, locked, set_aside, tidy
from fringecal.study.running.products import makeable_results, outdated_results, turned_off
from fringecal.study.running.run import FROZEN, Run, default_folder
from fringecal.study.running.watch import notice_sigterm
from fringecal.surroundings import environment

# Otherwise glibc hands each large array back to the system, and a tenth of a job's time goes in asking again.
_KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}


@contextmanager
def refusing() -> Iterator[None]:
    """Bad input ends Snakemake with one line and status 2."""
    try:
        yield
    except (InputError, OSError) as error:
        print(refusal(error), file=sys.stderr, flush=True)
        raise SystemExit(2) from None


def validated_run(config: Mapping[str, Any], home: Path, workflow: Any) -> Run:
    """Snakemake's `config`, laid over the config.yaml in `home`, or in a module over the defaults.

    Any files of `--configfile` stay layers of their own. Once they are merged, as `configfile:` would merge
    config.yaml too, a preset cannot tell a choice from a default, and a path has lost its folder.
    """
    with refusing():
        if FROZEN in config:
            return Run.thaw(config, home)
        files: list[Path] = []
        merged: dict[str, Any] = {}
        if home.samefile(workflow.basedir):
            files = [home / "config.yaml", *map(Path, workflow.configfiles)]
            for path in files[1:]:
                update_config(merged, read_yaml(path) or {})
        settings = load_mapping(files, _beyond(config, merged), "config")
        check_size(settings)
        return Run(settings, default_folder(settings), home=home)


def _beyond(config: Mapping[str, Any], known: Mapping[str, Any]) -> dict[str, Any]:
    """What `config` says that `known` does not."""
    rest = {key: value for key, value in config.items() if key not in known or value != known[key]}
    for key, value in rest.items():
        if isinstance(value, Mapping) and isinstance(known.get(key), Mapping):
            rest[key] = _beyond(value, known[key])
    return rest


class Results:
    """A run's folder, from when the Snakefile is read until its last job has ended."""

    def __init__(self, run: Run, is_frozen: bool) -> None:
        self._run, self._held = run, ExitStack()
        self._dates = {path: date_of(path) for path in map(run.path, makeable_results(run))}
        if not is_frozen:  # whoever freezes a config also forces the outdated results
            self._warn_of_outdated()

    def _warn_of_outdated(self) -> None:
        with refusing():
            paths = " ".join(map(self._run.path, outdated_results(self._run)))
        if paths:
            logger.warning(
                f"From other settings or code: {paths}. If Snakemake does not make them again, as in a "
                "folder that was copied without .snakemake/, name them after --forcerun."
            )

    def start(self) -> None:
        """`onstart`, which Snakemake leaves out of a dry run, a cluster's job and a module."""
        folder = self._run.folder
        with refusing():
            check_writable(folder)
            self._held.enter_context(locked(folder))
            for path, date in self._dates.items():
                if date_of(path) != date:  # Snakemake chose its jobs before the folder was locked
                    raise InputError(f"{path} was changed while this run was starting; start the run again")
            set_aside(folder, turned_off(self._run.config))
            bring_dates_back(folder)
        notice_sigterm()
        self._held.enter_context(environment(_KEEP_MEMORY | os.environ | slurm.path_with_sacct()))

    def end(self, succeeded: bool) -> None:
        """`onsuccess` and `onerror`."""
        with self._held:
            if succeeded:
                tidy(self._run.folder)
