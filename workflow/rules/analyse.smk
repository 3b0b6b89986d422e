"""Power laws, their extrapolation, and the error on the B-mode spectrum."""


rule scaling:
    input:
        study=rules.aggregate.output[0],
    output:
        f"{OUT}/scaling.nc",
    log:
        f"{OUT}/logs/scaling.log",
    params:
        settings=settings(STUDY),
        code=ANALYSIS_CODE,
    script:
        "../scripts/scaling.py"


rule spectra:
    output:
        f"{OUT}/spectra.nc",
    log:
        f"{OUT}/logs/spectra.log",
    params:
        settings=settings(STUDY, {"cosmology": True, "leakage": {"l_max"}}),
        code=code_digest("analysis/spectra.py"),
    script:
        "../scripts/spectra.py"


rule leakage:
    input:
        scaling=rules.scaling.output[0],
        uncalibrated=rules.uncalibrated.output[0],
        spectra=rules.spectra.output[0],
        **LADDER,
    output:
        f"{OUT}/leakage.nc",
    log:
        f"{OUT}/logs/leakage.log",
    params:
        settings=settings(STUDY),
        code=ANALYSIS_CODE,
    script:
        "../scripts/leakage.py"
