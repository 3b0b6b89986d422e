from fringecal.study.jobs import Job
from fringecal.study.scaling import fit_scaling

job = Job(snakemake)
job.save(fit_scaling(job.config, **job.results()))
