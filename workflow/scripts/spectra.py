from fringecal.analysis.spectra import cmb_spectra
from fringecal.files.results import write_result
from fringecal.study.jobs import start_job

config = start_job(snakemake)
write_result(
    cmb_spectra(config.cosmology, config.leakage.l_max), snakemake.output[0], snakemake.params.settings
)
