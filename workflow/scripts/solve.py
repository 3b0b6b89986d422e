from fringecal.study.monte_carlo.realisations import record_realisations
from fringecal.study.running.jobs import running

with running(snakemake) as job:
    job.save(record_realisations(job.config, job.point, job.numbers, job.extras))
