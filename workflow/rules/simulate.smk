"""The Monte Carlo: simulate and solve in batches, then gather."""

SWEEPS = PARTS["solve"]
SCHEMES = PARTS["solve_schemes"]
TARGET = PARTS["draw_target"]


rule solve:
    output:
        SWEEPS.output,
    log:
        SWEEPS.log,
    params:
        recipe=SWEEPS.recipe,
        batch=SWEEPS.batch,
    priority: 1  # the schemes and the spectra are needed later, and run while these are analysed
    threads: SWEEPS.threads
    resources:
        mem_mb=SWEEPS.mem_mb,
        runtime=SWEEPS.runtime,
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/solve.py"


rule aggregate:
    input:
        SWEEPS.files,
    output:
        out("study.nc"),
    log:
        out("logs/aggregate.log"),
    params:
        recipe=recipe_of("study.nc"),
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/aggregate.py"


rule solve_schemes:
    output:
        SCHEMES.output,
    log:
        SCHEMES.log,
    params:
        recipe=SCHEMES.recipe,
        batch=SCHEMES.batch,
    threads: SCHEMES.threads
    resources:
        mem_mb=SCHEMES.mem_mb,
        runtime=SCHEMES.runtime,
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/solve_schemes.py"


rule schemes:
    input:
        SCHEMES.files,
    output:
        out("schemes.nc"),
    log:
        out("logs/schemes.log"),
    params:
        recipe=recipe_of("schemes.nc"),
        realisations=STUDY.scheme_realisations,
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/join.py"


rule draw_target:
    output:
        TARGET.output,
    log:
        TARGET.log,
    params:
        recipe=TARGET.recipe,
        batch=TARGET.batch,
    priority: 2  # a long job, which should not be left until last
    threads: TARGET.threads
    resources:
        mem_mb=TARGET.mem_mb,
        runtime=TARGET.runtime,
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/draw_target.py"


rule uncalibrated:
    input:
        TARGET.files,
    output:
        out("uncalibrated.nc"),
    log:
        out("logs/uncalibrated.log"),
    params:
        recipe=recipe_of("uncalibrated.nc"),
        realisations=STUDY.realisations,
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/join.py"
