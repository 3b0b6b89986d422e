from fringecal.analysis.spectra import cmb_spectra
from fringecal.study.running.jobs import running

with running(snakemake) as job:
    job.save(cmb_spectra(job.config.cosmology, job.config.leakage.l_max))
