from fringecal.study.monte_carlo.uncalibrated import uncalibrated_target
from fringecal.study.running.jobs import running

with running(snakemake) as job:
    job.save(uncalibrated_target(job.config, job.numbers))
