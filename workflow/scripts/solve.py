from fringecal_job import running

from fringecal.study.monte_carlo.realisations import record_realisations

with running(snakemake) as job:
    job.save(record_realisations(job.config, job.point, job.numbers, job.extras))
