from fringecal.study.jobs import BatchJob
from fringecal.study.uncalibrated import uncalibrated_target

job = BatchJob(snakemake)
job.save(uncalibrated_target(job.config, job.numbers))
