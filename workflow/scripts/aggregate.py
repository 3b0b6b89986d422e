from fringecal.files.results import open_result, write_result
from fringecal.study.aggregate import aggregate
from fringecal.study.jobs import start_job

study = aggregate(start_job(snakemake), map(open_result, snakemake.input))
write_result(study, snakemake.output[0], snakemake.params.settings)
