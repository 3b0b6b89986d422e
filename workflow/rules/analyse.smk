"""Power laws, their extrapolation, and the error on the B-mode spectrum."""


rule scaling:
    input:
        ENGINE.if_outdated("scaling"),
        study=out("study.nc"),
    output:
        out("scaling.nc"),
    log:
        out("logs/scaling.log"),
    params:
        recipe=RUN.recipe("scaling"),
    localrule: True
    run:
        ENGINE.script("scaling", locals())


rule leakage:
    input:
        ENGINE.if_outdated("leakage"),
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
    run:
        ENGINE.script("leakage", locals())
