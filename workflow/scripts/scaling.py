from fringecal.study.running.jobs import Job
from fringecal.study.summaries.scaling import fit_scaling

job = Job(snakemake)
job.save(fit_scaling(job.config, **job.results()))
