from fringecal.study.floors import sweep_floors
from fringecal.study.jobs import BatchJob

job = BatchJob(snakemake)
job.save(sweep_floors(job.config, job.numbers))
