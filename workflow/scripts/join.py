from fringecal.study.aggregate import join
from fringecal.study.jobs import Job

job = Job(snakemake)
job.save(join(snakemake.rule, snakemake.params.realisations, job.parts()))
