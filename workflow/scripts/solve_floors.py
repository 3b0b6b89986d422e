from fringecal.study.forecasts.floors import sweep_floors
from fringecal.study.running.jobs import running

with running(snakemake) as job:
    job.save(sweep_floors(job.config, job.numbers))
