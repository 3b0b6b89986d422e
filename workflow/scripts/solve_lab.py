from fringecal_job import running

from fringecal.config.study import LabDesign
from fringecal.study.monte_carlo.lab import solve_campaign

with running(snakemake) as job:
    design, hours = job.extras
    result = solve_campaign(job.config, LabDesign.model_validate_json(design), float(hours), job.numbers)
    job.save(result.assign_coords(point=snakemake.wildcards.point))
