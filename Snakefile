"""The self-calibration study. `--configfile` and `--config` change what config.yaml says."""

from snakemake.utils import min_version

min_version("9.27")


include: "workflow/rules/common.smk"
include: "workflow/rules/spectra.smk"


if not RUN.redraw:

    include: "workflow/rules/redundant.smk"


if STUDY.lab.enabled:

    include: "workflow/rules/lab.smk"

    WANTED = rules.lab_report.output

else:
    if not RUN.redraw:

        include: "workflow/rules/simulate.smk"
        include: "workflow/rules/ladder.smk"
        include: "workflow/rules/floors.smk"

    include: "workflow/rules/analyse.smk"
    include: "workflow/rules/report.smk"

    WANTED = [*rules.tables.output, *expand(rules.figure.output, figure=FIGURES), *rules.page.output]
    WANTED += rules.floors_table.output if FLOORS else []


ENGINE.ready(rules)


onstart:
    ENGINE.start()


onsuccess:
    ENGINE.end(succeeded=True)


onerror:
    ENGINE.end(succeeded=False)


rule all:
    default_target: True
    input:
        WANTED,
