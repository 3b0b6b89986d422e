from fringecal_job import running

from fringecal.study.monte_carlo.schemes import compare_schemes

with running(snakemake) as job:
    job.save(compare_schemes(job.config, job.numbers))
