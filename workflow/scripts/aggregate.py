from fringecal_job import running

from fringecal.study.summaries.aggregate import aggregate

with running(snakemake) as job:
    job.save(aggregate(job.config, job.parts()))
