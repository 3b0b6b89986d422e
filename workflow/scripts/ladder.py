from fringecal_job import running

from fringecal.study.summaries.aggregate import aggregate_ladder

with running(snakemake) as job:
    job.save(aggregate_ladder(job.config, job.parts()))
