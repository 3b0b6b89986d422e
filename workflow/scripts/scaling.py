from fringecal_job import running

from fringecal.study.summaries.scaling import fit_scaling

with running(snakemake) as job:
    job.save(fit_scaling(job.config, **job.results()))
