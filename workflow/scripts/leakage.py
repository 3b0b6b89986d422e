from fringecal_job import running

from fringecal.study.summaries.target import target_leakage

with running(snakemake) as job:
    job.save(target_leakage(job.config, **job.results()))
