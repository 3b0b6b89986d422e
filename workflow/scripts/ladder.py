from fringecal.study.running.jobs import Job
from fringecal.study.summaries.aggregate import aggregate_ladder

job = Job(snakemake)
job.save(aggregate_ladder(job.config, job.parts()))
