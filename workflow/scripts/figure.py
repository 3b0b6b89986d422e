from fringecal_job import running

from fringecal.report.figures.study import study_figure
from fringecal.report.figures.style import render

with running(snakemake) as job:
    results = job.results()
    render(
        lambda: study_figure(snakemake.wildcards.figure, job.config, results), snakemake.output, job.origin()
    )
