from fringecal_job import running

from fringecal.analysis.spectra import cmb_spectra

with running(snakemake) as job:
    job.save(cmb_spectra(job.config.cosmology, job.config.leakage.l_max))
