from fringecal.report.figures.study import study_figure
from fringecal.report.figures.style import render
from fringecal.study.running.jobs import running

with running(snakemake) as job:
    results = job.results()
    render(
        lambda: study_figure(snakemake.wildcards.figure, job.config, results), snakemake.output, job.origin()
    )
