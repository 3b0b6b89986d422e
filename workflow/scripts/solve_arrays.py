from fringecal.redundant.study import size_study
from fringecal.study.jobs import Job

job = Job(snakemake)
job.save(size_study(job.config.redundant, job.config.seed))
