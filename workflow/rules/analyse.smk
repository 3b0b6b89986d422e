"""Power laws, their extrapolation, and the error on the B-mode spectrum."""


rule scaling:
    input:
        study=out("study.nc"),
    output:
        out("scaling.nc"),
    log:
        out("logs/scaling.log"),
    params:
        recipe=RUN.recipe("scaling"),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/scaling.py"


rule spectra:
    output:
        out("spectra.nc"),
    log:
        out("logs/spectra.log"),
    params:
        recipe=RUN.recipe("spectra", uses=["cosmology", "leakage.l_max"]),
    resources:
        **ENGINE.resources("spectra", Cost(seconds=8, megabytes=400)),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/spectra.py"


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
        recipe=RUN.recipe("leakage"),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/leakage.py"
