from pathlib import Path

from fringecal.files.atomic import write_text
from fringecal.report.page import report_page
from fringecal.study.running.jobs import Job

job = Job(snakemake)
figures = {Path(path).stem: path for path in snakemake.input.figures}
write_text(snakemake.output[0], report_page(job.config, job.results(), figures))
