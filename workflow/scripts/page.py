from pathlib import Path

from fringecal_job import running

from fringecal.files.atomic import write_text
from fringecal.report.headline import study_headline
from fringecal.report.page import report_page

with running(snakemake) as job:
    figures = {Path(path).stem: path for path in snakemake.input.figures}
    results = job.results()
    write_text(snakemake.output.page, report_page(job.config, results, figures))
    write_text(snakemake.output.summary, study_headline(job.config, results))
