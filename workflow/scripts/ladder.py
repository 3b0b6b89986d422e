from fringecal.files.results import open_result, write_result
from fringecal.study.aggregate import aggregate_ladder
from fringecal.study.jobs import start_job

ladder = aggregate_ladder(start_job(snakemake), map(open_result, snakemake.input))
write_result(ladder, snakemake.output[0], snakemake.params.settings)
