"""The self-calibration study. `--configfile` and `--config` change what config.yaml says."""

from pathlib import Path

from snakemake.utils import min_version

min_version("9.14")

HOME = Path(str(workflow.current_basedir))


include: "workflow/rules/common.smk"
include: "workflow/rules/spectra.smk"


# `fringecal study --figures` takes the simulations' results as given.
if not RUN.redraw:

    include: "workflow/rules/redundant.smk"

    if STUDY.lab.enabled:

        include: "workflow/rules/lab.smk"

    else:

        include: "workflow/rules/simulate.smk"
        include: "workflow/rules/ladder.smk"
        include: "workflow/rules/floors.smk"


if STUDY.lab.enabled:

    report: "workflow/report/laboratory.rst"

    include: "workflow/rules/lab_report.smk"

    REPORT = rules.lab_report.output

else:

    report: "workflow/report/paper.rst"

    include: "workflow/rules/analyse.smk"
    include: "workflow/rules/report.smk"

    REPORT = [*rules.tables.output, *expand(rules.figure.output, figure=FIGURES), *rules.page.output]
    REPORT += rules.floors_table.output if FLOORS else []


rule all:
    default_target: True
    input:
        REPORT,
        # Snakemake makes a missing file only if it is asked for.
        [out(name) for name in results_of(STUDY)],


onstart:
    RESULTS.start()


onsuccess:
    RESULTS.end(succeeded=True)


onerror:
    RESULTS.end(succeeded=False)
