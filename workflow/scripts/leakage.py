from fringecal.study.running.jobs import Job
from fringecal.study.summaries.target import target_leakage

job = Job(snakemake)
job.save(target_leakage(job.config, **job.results()))
