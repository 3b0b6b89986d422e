from fringecal_job import running

from fringecal.study.summaries.aggregate import join

with running(snakemake) as job:
    job.save(join(snakemake.rule, snakemake.params.realisations, job.parts()))
