from fringecal.study.jobs import BatchJob
from fringecal.study.realisations import run_realisations

job = BatchJob(snakemake)
job.save(run_realisations(job.config, job.point, job.numbers, job.extras))
