from fringecal.study.aggregate import aggregate_ladder
from fringecal.study.jobs import Job

job = Job(snakemake)
job.save(aggregate_ladder(job.config, job.parts()))
