from fringecal.study.radio.square_arrays import size_study
from fringecal.study.running.jobs import Job

job = Job(snakemake)
job.save(size_study(job.config.redundant, job.config.seed))
