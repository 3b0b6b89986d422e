from fringecal_job import running

from fringecal.study.summaries.aggregate import gather

with running(snakemake) as job:
    job.save(gather(snakemake.params.counts, job.parts()))
