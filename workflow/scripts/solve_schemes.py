from fringecal.study.monte_carlo.schemes import compare_schemes
from fringecal.study.running.jobs import running

with running(snakemake) as job:
    job.save(compare_schemes(job.config, job.numbers))
