from fringecal.files.results import write_result
from fringecal.study.jobs import start_job
from fringecal.study.target import uncalibrated_target

write_result(uncalibrated_target(start_job(snakemake)), snakemake.output[0], snakemake.params.settings)
