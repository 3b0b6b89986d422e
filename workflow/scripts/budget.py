from fringecal.study.forecasts.lab import tolerance_budget
from fringecal.study.running.jobs import running

with running(snakemake) as job:
    job.save(tolerance_budget(job.config))
