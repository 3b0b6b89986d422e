from fringecal_job import running

from fringecal.study.forecasts.floors import sweep_floors

with running(snakemake) as job:
    job.save(sweep_floors(job.config, job.numbers))
