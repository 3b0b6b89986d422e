from fringecal.study.monte_carlo.schemes import compare_schemes
from fringecal.study.running.jobs import BatchJob

job = BatchJob(snakemake)
job.save(compare_schemes(job.config, job.numbers))
