from fringecal_job import running

from fringecal.config.study import LabDesign
from fringecal.study.forecasts.lab import forecast_campaigns

with running(snakemake) as job:
    design, size = job.extras
    result = forecast_campaigns(job.config, LabDesign.model_validate_json(design), size)
    job.save(result.assign_coords(point=snakemake.wildcards.point))
