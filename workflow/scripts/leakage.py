from fringecal.files.results import open_result, write_result
from fringecal.study.jobs import start_job
from fringecal.study.target import target_leakage

config = start_job(snakemake)
leakage = target_leakage(config, **{name: open_result(path) for name, path in snakemake.input.items()})
write_result(leakage, snakemake.output[0], snakemake.params.settings)
