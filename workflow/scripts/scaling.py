from fringecal.files.results import open_result, write_result
from fringecal.study.jobs import start_job
from fringecal.study.scaling import fit_scaling

scaling = fit_scaling(start_job(snakemake), open_result(snakemake.input.study))
write_result(scaling, snakemake.output[0], snakemake.params.settings)
