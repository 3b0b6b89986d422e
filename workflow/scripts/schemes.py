from fringecal.files.results import write_result
from fringecal.study.jobs import start_job
from fringecal.study.schemes import compare_schemes

write_result(compare_schemes(start_job(snakemake)), snakemake.output[0], snakemake.params.settings)
