from fringecal.study.monte_carlo.uncalibrated import uncalibrated_target
from fringecal.study.running.jobs import BatchJob

job = BatchJob(snakemake)
job.save(uncalibrated_target(job.config, job.numbers))
