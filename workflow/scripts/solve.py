from fringecal.config import GridPoint
from fringecal.files.results import write_result
from fringecal.study.jobs import start_job
from fringecal.study.realisations import run_realisations

config, batch = start_job(snakemake), snakemake.params.batch
result = run_realisations(config, GridPoint(**batch["point"]), range(*batch["range"]), batch["extras"])
write_result(result, snakemake.output[0], snakemake.params.settings)
