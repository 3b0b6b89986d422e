"""The CMB's spectra, from CAMB."""


rule spectra:
    output:
        out("spectra.nc"),
    log:
        out("logs/spectra.log"),
    params:
        recipe=recipe_of("spectra.nc"),
    resources:
        mem_mb=WORK["spectra"].mem_mb,
        runtime=WORK["spectra"].runtime,
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/spectra.py"
