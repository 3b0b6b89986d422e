"""Power laws, their extrapolation, and the error on the B-mode spectrum."""


rule scaling:
    input:
        study=out("study.nc"),
    output:
        out("scaling.nc"),
    log:
        out("logs/scaling.log"),
    params:
        recipe=recipe_of("scaling.nc"),
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/scaling.py"


rule leakage:
    input:
        scaling=out("scaling.nc"),
        uncalibrated=out("uncalibrated.nc"),
        spectra=out("spectra.nc"),
        **LADDER,
    output:
        out("leakage.nc"),
    log:
        out("logs/leakage.log"),
    params:
        recipe=recipe_of("leakage.nc"),
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/leakage.py"
