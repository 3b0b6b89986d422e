from fringecal_job import running

from fringecal.analysis.floors import summarise_floors
from fringecal.files.atomic import write_text
from fringecal.report.floors import floors_frame

with running(snakemake) as job:
    frame = floors_frame(summarise_floors(**job.results()))
    write_text(snakemake.output[0], frame.to_csv(index=False, float_format="%.6g"))
