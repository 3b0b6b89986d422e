from fringecal_job import running

from fringecal.study.radio.square_arrays import size_study

with running(snakemake) as job:
    job.save(size_study(job.config.redundant, job.config.seed))
