from fringecal.study.radio.square_arrays import size_study
from fringecal.study.running.jobs import running

with running(snakemake) as job:
    job.save(size_study(job.config.redundant, job.config.seed))
