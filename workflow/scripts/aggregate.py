from fringecal.study.running.jobs import Job
from fringecal.study.summaries.aggregate import aggregate

job = Job(snakemake)
job.save(aggregate(job.config, job.parts()))
