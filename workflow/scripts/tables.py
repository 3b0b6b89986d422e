from pathlib import Path

from fringecal_job import running

from fringecal.files.atomic import write_text
from fringecal.report.tables import write_tables

with running(snakemake) as job:
    write_tables(job.config, **job.results(), folder=Path(snakemake.output.origin).parent)
    write_text(snakemake.output.origin, job.origin() + "\n")
