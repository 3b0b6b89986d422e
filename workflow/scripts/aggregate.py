from fringecal.study.aggregate import aggregate
from fringecal.study.jobs import Job

job = Job(snakemake)
job.save(aggregate(job.config, job.parts()))
