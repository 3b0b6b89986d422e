from fringecal_job import running

from fringecal.study.monte_carlo.uncalibrated import uncalibrated_target

with running(snakemake) as job:
    job.save(uncalibrated_target(job.config, job.numbers))
