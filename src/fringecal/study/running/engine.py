"""What the Snakefile calls: its run, each rule's resources and script, and the start and end of the work."""

import json
import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from snakemake.logging import logger

from fringecal import surroundings
from fringecal.errors import InputError, refusal
from fringecal.files.config_file import load_typed
from fringecal.files.provenance import PACKAGE
from fringecal.study.design import costs
from fringecal.study.design.limits import check_size
from fringecal.study.running.folder import STATE, bring_dates_back, locked, set_aside, tidy
from fringecal.study.running.internals import PYTHON, Invocation, leave_configs_unread
from fringecal.study.running.outdated import Outdated
from fringecal.study.running.parts import Parts
from fringecal.study.running.run import FROZEN_SUFFIX, Run, default_folder
from fringecal.study.running.workers import JobFailed, Workers
from fringecal.study.running.workload import RuleWork, Wildcards

_whole_process = ExitStack()


@contextmanager
def _refusing() -> Iterator[None]:
    """Bad input ends Snakemake with one line and status 2."""
    try:
        yield
    except (InputError, OSError) as error:
        print(refusal(error), file=sys.stderr, flush=True)
        raise SystemExit(2) from None


def before_snakemake() -> None:
    """For the `snakemake` command, whose default profile calls this before anything else is read."""
    _whole_process.enter_context(surroundings.settled())
    with _refusing():
        leave_configs_unread()


def _read_run(call: Invocation, home: Path) -> Run:
    files = call.config_files
    if files and files[0].name.endswith(FROZEN_SUFFIX):
        if len(files) > 1 or call.config_words:
            raise InputError(
                "this run's config is frozen; give changes to `fringecal study --config` or `--set`"
            )
        return Run.thaw(json.loads(files[0].read_bytes()), home)
    config = load_typed([home / "config.yaml", *files], call.config_words, "--config")
    check_size(config)
    return Run(config, default_folder(config), home=home)


def _rule_work(work: Parts | costs.Cost) -> RuleWork:
    return RuleWork(work.work, work.jobs) if isinstance(work, Parts) else RuleWork(lambda _: (work, 1))


class Engine:
    """Made once by the Snakefile. `unwanted` collects the results that this config has turned off."""

    def __init__(self, workflow: Any) -> None:
        # Snakemake's log file may be full, or refuse a folder's name in Latin-1.
        logging.raiseExceptions = False
        with _refusing():
            self._call = Invocation(workflow)
            self.run = _read_run(self._call, Path(str(workflow.basedir)))
        self.unwanted: list[str] = []
        self._work: dict[str, RuleWork] = {}
        self._outdated = Outdated(self.run)
        self._workers, self._held = Workers(PYTHON, PACKAGE), ExitStack()

    def resources(self, rule: str, work: Parts | costs.Cost) -> dict[str, Callable[..., int]]:
        """A rule's `resources`, from its parts or from the cost of its one job."""
        self._work[rule] = _rule_work(work)
        of = self._work[rule].of
        return {
            "mem_mb": lambda wildcards, attempt: costs.memory_request_mb(*of(wildcards), attempt),
            "runtime": lambda wildcards, attempt: costs.time_request_minutes(*of(wildcards), attempt),
        }

    def threads(self, parts: Parts) -> Callable[..., int]:
        """A rule's `threads`. On one machine, more jobs at once use the cores better than more threads."""

        def threads(wildcards: Wildcards, attempt: int) -> int:
            wanted = costs.thread_request(parts.work(wildcards)[0], attempt)
            return max(self.run.config.threads, wanted if self._call.is_on_cluster else 1)

        return threads

    def if_outdated(self, rule: str) -> Callable[[Wildcards], list[str]]:
        """An `input` that makes the rule run again if its results are from other settings or other code."""
        self._outdated.watch(rule)

        def inputs(wildcards: Wildcards) -> list[str]:
            self._call.keep_hooks()
            return self._outdated.inputs(rule) if self._call.follows_settings else []

        return inputs

    def script(self, name: str, job: Mapping[str, Any]) -> None:
        """A rule's `run`. job: its `locals()`. The script sees them as one of Snakemake's `script:` would."""
        shown = ("rule", "input", "output", "log", "params", "wildcards", "threads")
        task = SimpleNamespace(**{key: job[key] for key in shown}, config=self.run.frozen())
        task.script = str(self.run.home / "workflow" / "scripts" / f"{name}.py")
        try:
            self._workers.run(task, job["resources"].tmpdir)
        except JobFailed as failure:
            logger.error(str(failure), extra={"job_log": task.log[0]})
            raise

    def ready(self, rules: Any) -> None:
        """Called when all `rules` are defined."""
        if self._call.is_main:
            with _refusing():
                self._outdated.find(rules)
            logger.info("", extra={"rule_work": self._work, "local_cores": self._call.cores})

    def start(self) -> None:
        """`onstart`, which Snakemake leaves out of a dry run and of a cluster's job."""
        folder = self.run.folder
        with _refusing():
            self._held.enter_context(locked(folder))
            self._outdated.decided()
            set_aside(folder, self.unwanted)
            bring_dates_back(folder)
            self._call.give_jobs(self.run.freeze(folder / STATE))

    def end(self, succeeded: bool) -> None:
        """`onsuccess` and `onerror`."""
        with self._held:
            self._workers.close()
            if succeeded:
                tidy(self.run.folder)
