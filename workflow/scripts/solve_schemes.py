from fringecal.study.jobs import BatchJob
from fringecal.study.schemes import compare_schemes

job = BatchJob(snakemake)
job.save(compare_schemes(job.config, job.numbers))
