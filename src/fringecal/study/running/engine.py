"""Fitting Snakemake to a study. Everything that reaches past its documented interface is in this file.

Snakemake has no hook between reading a Snakefile and locking, or between building the DAG and running it, so
`Engine` wraps those two methods of the workflow.
"""

import io
import json
import os
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr
from pathlib import Path
from typing import Any, NoReturn

from fringecal.errors import InputError, one_line
from fringecal.files.config_file import load_typed
from fringecal.study.design import costs
from fringecal.study.design.limits import check_size
from fringecal.study.running.folder import STATE, locked, set_aside, stored_recipe, tidy
from fringecal.study.running.run import FROZEN_SUFFIX, Run, default_folder

Work = Callable[[Mapping[str, str]], tuple[costs.Cost, int]]


def leave_configs_unread() -> None:
    """Stop Snakemake from parsing `--configfile` and `--config`, which `Engine` reads as they were typed.

    Its own reader comes before the Snakefile, and ends in a traceback on UTF-16 or a dotted key. The default
    profile, which comes earlier still, calls this.
    """
    import snakemake.cli
    import snakemake.settings.types

    snakemake.settings.types.load_configfile = lambda path: {}
    snakemake.cli.parse_config = lambda entries: {}


def read_arguments(words: list[str]) -> Any:
    """Snakemake's options, with those of any profile. A mistake gives one line, without the long usage."""
    from snakemake.cli import parse_args

    with redirect_stderr(io.StringIO()) as printed:
        try:
            return parse_args(words)[1]
        except SystemExit as end:
            if not end.code:  # after --help
                raise
            cause = printed.getvalue().rpartition("error: ")[2]
        except Exception as error:  # a profile can fail in YAML, in its template or in Snakemake
            cause = str(error)
    raise InputError(f"Snakemake refuses its arguments or profile: {' '.join(cause.split())}")


def run_snakemake(words: list[str]) -> bool:
    """Whether it succeeded. It runs in this process, so that ending the command ends the run."""
    from snakemake.cli import main

    try:
        main(words)
    except SystemExit as end:
        return not end.code
    return True


def _refuse(error: InputError | OSError) -> NoReturn:
    message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) else error
    print(one_line(message), file=sys.stderr, flush=True)
    os._exit(2)  # Snakemake would turn SystemExit into a traceback and status 1


def _read_run(workflow: Any) -> Run:
    home, files = Path(str(workflow.basedir)), workflow.config_settings.configfiles
    if files and files[0].name.endswith(FROZEN_SUFFIX):
        if len(files) > 1 or workflow.config_settings.config_args:
            raise InputError(
                "this run's config is frozen; give changes to `fringecal study --config` or `--set`"
            )
        return Run.thaw(json.loads(files[0].read_bytes()), home)
    config = load_typed([home / "config.yaml", *files], workflow.config_settings.config_args, "--config")
    check_size(config)
    return Run(config, default_folder(config), home=home)


@contextmanager
def _quoted_interpreter() -> Iterator[None]:
    """Snakemake puts `sys.executable` into shell commands as it stands, spaces and all."""
    plain, sys.executable = sys.executable, shlex.quote(sys.executable)
    try:
        yield
    finally:
        sys.executable = plain


class Engine:
    """Made once by the Snakefile. `unwanted` collects the results that this config has turned off."""

    def __init__(self, workflow: Any) -> None:
        try:
            self.run = _read_run(workflow)
        except (InputError, OSError) as error:
            _refuse(error)
        self.unwanted: list[str] = []
        self._work: dict[str, Work] = {}
        self._workflow = workflow
        workflow.config.clear()
        workflow.config.update(self.run.frozen())  # what scripts get as `snakemake.config`
        workflow.configfiles = []  # `--report` would read them again, as they are by then
        self._execute, workflow.execute = workflow.execute, self._guarded_execute

    def resources(self, rule: str, work: Work | costs.Cost) -> dict[str, Callable[..., int]]:
        """A rule's `resources`, from the cost of its one job or from `Parts.work`."""
        of = self._work[rule] = _each(work)
        return {
            "mem_mb": lambda wildcards, attempt: costs.memory_request_mb(*of(wildcards), attempt),
            "runtime": lambda wildcards, attempt: costs.time_request_minutes(*of(wildcards), attempt),
        }

    def threads(self, work: Work | costs.Cost) -> Callable[..., int]:
        """A rule's `threads`. On one machine, more jobs at once use the cores better than more threads."""
        workflow, least = self._workflow, self.run.config.threads

        def threads(wildcards: Mapping[str, str], attempt: int) -> int:
            on_cluster = workflow.non_local_exec or workflow.remote_exec
            return max(least, costs.thread_request(_each(work)(wildcards)[0], attempt) if on_cluster else 1)

        return threads

    def _guarded_execute(self, executor_plugin: Any, *arguments: Any, **options: Any) -> Any:
        workflow, folder = self._workflow, self.run.folder
        dry = executor_plugin.common_settings.dryrun_exec
        writing = workflow.is_main_process and not dry
        with ExitStack() as stack:
            stack.enter_context(_quoted_interpreter())
            if workflow.is_main_process:
                self._choose_reruns()
            if writing:
                try:
                    if executor_plugin.name == "slurm" and not shutil.which("sbatch"):
                        raise InputError("Slurm's sbatch is not on PATH; run this on a cluster's login node")
                    self._take_folder(stack)
                except (InputError, OSError) as error:
                    _refuse(error)
            outcome = self._execute(executor_plugin, *arguments, **options)
            if writing:
                tidy(folder)
            elif dry:
                print(self._forecast, flush=True)
            return outcome

    def _take_folder(self, stack: ExitStack) -> None:
        workflow, folder = self._workflow, self.run.folder
        if stack.enter_context(locked(folder)):
            workflow.execution_settings.lock = False  # Snakemake's own lock would outlive `kill -9`
        set_aside(folder, self.unwanted)
        # A cluster job reads the Snakefile again, with these in place of what the user gave.
        workflow.config_settings.configfiles = [self.run.freeze(folder / STATE)]
        workflow.config_settings.config_args = []

    def _choose_reruns(self) -> None:
        from snakemake.settings.types import RerunTrigger

        workflow = self._workflow
        workflow.execution_settings.ignore_incomplete = True  # an output that is there at all is whole
        # Recipes cover both. A script's date changes with every install, and the parts may have been deleted.
        triggers = set(workflow.dag_settings.rerun_triggers) - {RerunTrigger.CODE, RerunTrigger.INPUT}
        workflow.dag_settings.rerun_triggers = triggers
        build_dag = workflow._build_dag

        def build_with_outdated() -> None:
            if RerunTrigger.PARAMS in triggers:
                workflow.dag.forcerules.update(filter(self._is_outdated, workflow.rules))
            build_dag()
            self._forecast = self._describe(list(workflow.dag.needrun_jobs()))
            if not workflow.dryrun and len(workflow.dag):
                print(self._forecast, flush=True)

        workflow._build_dag = build_with_outdated

    def _is_outdated(self, rule: Any) -> bool:
        """A netCDF result names its own recipe: Snakemake's notes do not follow a folder that is copied."""
        if not (recipe := rule.params.get("recipe")) or callable(recipe):
            return False
        results = [str(path) for path in rule.output if path.endswith(".nc")]
        if self.run.redraw and not results:
            return True
        return any(os.path.exists(path) and stored_recipe(path) != recipe["digest"] for path in results)

    def _describe(self, jobs: list[Any]) -> str:
        light = _each(costs.Cost(seconds=1.5, megabytes=0))
        work = [self._work.get(job.rule.name, light)(job.wildcards_dict) for job in jobs if job.output]
        seconds = [costs.job_seconds(*one) for one in work]
        solves = sum(cost.solves * count for cost, count in work)
        text = f"To run: {solves:,} solves, in {len(work):,} jobs. "
        text += f"Estimated time: {costs.duration(sum(seconds))} on one core"
        if work and (cores := self._workflow.resource_settings.cores or 1) > 1:
            text += f", {costs.duration(max(sum(seconds) / cores, *seconds))} on {cores}"
        return text + "."


def _each(work: Work | costs.Cost) -> Work:
    return work if callable(work) else lambda wildcards: (work, 1)
