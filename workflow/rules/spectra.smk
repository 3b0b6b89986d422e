"""The CMB's spectra, from CAMB."""


rule spectra:
    input:
        ENGINE.if_outdated("spectra"),
    output:
        out("spectra.nc"),
    log:
        out("logs/spectra.log"),
    params:
        recipe=RUN.recipe("spectra", uses=["cosmology", "leakage.l_max"]),
    resources:
        **ENGINE.resources("spectra", Cost(seconds=8, megabytes=400)),
    localrule: True
    run:
        ENGINE.script("spectra", locals())
