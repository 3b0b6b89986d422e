from fringecal_job import running

from fringecal.study.forecasts.lab import tolerance_budget

with running(snakemake) as job:
    job.save(tolerance_budget(job.config))
