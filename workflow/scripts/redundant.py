from fringecal_job import running

from fringecal.files.atomic import write_text
from fringecal.report.figures.redundant import redundant_scaling
from fringecal.report.figures.style import render
from fringecal.study.radio.square_arrays import size_table

with running(snakemake) as job:
    arrays = job.results()["arrays"]
    write_text(snakemake.output.table, size_table(arrays).to_csv(index=False, float_format="%.6g"))
    render(lambda: redundant_scaling(arrays), snakemake.output.figure, job.origin())
