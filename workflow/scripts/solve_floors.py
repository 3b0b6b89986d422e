from fringecal.study.monte_carlo.floors import sweep_floors
from fringecal.study.running.jobs import BatchJob

job = BatchJob(snakemake)
job.save(sweep_floors(job.config, job.numbers))
