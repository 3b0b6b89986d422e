from fringecal.study.jobs import Job
from fringecal.study.target import target_leakage

job = Job(snakemake)
job.save(target_leakage(job.config, **job.results()))
