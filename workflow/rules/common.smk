"""The validated config, and the names that the rules share."""

from functools import partial

from fringecal.study.running.invocation import quote_python
from fringecal.study.running.products import ARRAYS, result_recipe, results_of
from fringecal.study.running.run import FROZEN
from fringecal.study.running.snakefile import Results, validated_run
from fringecal.study.running.stages import parts_of, single_jobs

RUN = validated_run(config, HOME, workflow)
RESULTS = Results(RUN, is_frozen=FROZEN in config)
config = RUN.frozen()  # what the scripts get: every setting, as validated
STUDY = RUN.config

out = RUN.path  # a file in results/<name>/
recipe_of = partial(result_recipe, RUN)  # the digest of a result's settings and code
PARTS = parts_of(RUN)  # the batches of realisations, by rule
WORK = PARTS | single_jobs(STUDY)  # the time and memory of the jobs, by rule

LADDER = {"ladder": out("ladder.nc")} if STUDY.ladder.enabled else {}
FLOORS = {"floors": out("floors.nc")} if STUDY.floors.enabled else {}
FIGURES = ["fig1", "fig2", "fig3", "fig4", "sweeps", *LADDER, *FLOORS]

quote_python()
# `--logger fringecal` estimates the time from this record.
logger.info(f"The study is {STUDY.name}.", extra={"rule_work": WORK, "read_cores": lambda: workflow.cores})
