from pathlib import Path

from fringecal.files.atomic import write_text
from fringecal.files.results import open_result
from fringecal.report.page import report_page
from fringecal.study.jobs import start_job

config = start_job(snakemake)
results = {name: open_result(path) for name, path in snakemake.input.items() if name != "figures"}
figures = {Path(path).stem: path for path in snakemake.input.figures}
write_text(snakemake.output[0], report_page(config, results, figures))
