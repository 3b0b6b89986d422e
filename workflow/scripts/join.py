from fringecal.study.running.jobs import Job
from fringecal.study.summaries.aggregate import join

job = Job(snakemake)
job.save(join(snakemake.rule, snakemake.params.realisations, job.parts()))
