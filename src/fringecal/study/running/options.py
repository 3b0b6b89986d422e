"""The options that `fringecal study` gives to Snakemake. `given` is what Snakemake has read of the user's."""

import os
from argparse import Namespace
from contextlib import chdir

import yaml
from snakemake.settings.enums import RerunTrigger

from fringecal.study.running.products import makeable_results, outdated_results, results_of
from fringecal.study.running.run import HOME, Run


def defaults() -> list[str]:
    """Those of the default profile. If it were named, Snakemake would print a line about it."""
    profile = yaml.safe_load((HOME / "profiles" / "default" / "config.yaml").read_bytes())
    words = ["--snakefile", str(HOME / "Snakefile"), "--workflow-profile", "none"]
    for option, value in profile.items():
        if not option.startswith("__"):
            values = [] if value is True else value if isinstance(value, list) else [value]
            words += [f"--{option}", *values]
    return words


def is_for_cluster(given: Namespace) -> bool:
    return given.executor not in (None, "local")


def cores(count: str, given: Namespace) -> list[str]:
    """count: of this machine's cores, or `all`. On a cluster, --cores would limit the whole queue."""
    if is_for_cluster(given):
        return [] if count == "all" else ["--local-cores", count]
    return [] if count == "all" and (given.cores or given.jobs) else ["--cores", count]


def reruns(run: Run, given: Namespace) -> dict[str, list[str]]:
    """The options that force what must be made again, whether or not Snakemake's metadata show it.

    Whatever is forced also becomes a target, so `until` keeps the run to the user's own targets.
    """
    with chdir(given.directory or "."):
        names = outdated_results(run)
        missing = [name for name in makeable_results(run) if not os.path.exists(run.path(name))]
    if RerunTrigger.PARAMS not in given.rerun_triggers:
        return {}
    if given.targets:
        names += missing  # Snakemake takes no missing input as a reason to run
    else:
        names = [name for name in names if name in results_of(run.config)]
    if not (forced := [*map(run.path, names), *(_drawing_rules(run) if run.redraw else ())]):
        return {}
    own = [*(given.forcerun or ())]
    until = {"until": [*given.targets, *own]} if given.targets and not given.until else {}
    return {"forcerun": [*own, *forced]} | until


def _drawing_rules(run: Run) -> list[str]:
    if run.config.lab.enabled:
        return ["lab_report"]
    return ["tables", "figure", "page", *["floors_table"] * run.config.floors.enabled]


def joined(first: list[str], users: list[str], last: dict[str, list[str]]) -> list[str]:
    """The user's words overrule `first`, and the options in `last` theirs. All after a `--` are targets."""
    end = users.index("--") if "--" in users else len(users)
    overruling = [word for option, values in last.items() for word in (f"--{option}", *values)]
    return [*first, *users[:end], *overruling, *users[end:]]
