from pathlib import Path

from fringecal.files.results import open_result
from fringecal.report.tables import write_tables
from fringecal.study.jobs import start_job

config = start_job(snakemake)
results = {name: open_result(path) for name, path in snakemake.input.items()}
write_tables(config, **results, folder=Path(snakemake.output[0]).parent)
