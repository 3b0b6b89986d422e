"""The optional target `redundant`: redundant calibration of square radio arrays."""


rule solve_arrays:
    output:
        out("redundant.nc"),
    log:
        out("logs/solve_arrays.log"),
    params:
        recipe=recipe_of("redundant.nc"),
    resources:
        mem_mb=WORK["solve_arrays"].mem_mb,
        runtime=WORK["solve_arrays"].runtime,
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/solve_arrays.py"


rule redundant:
    input:
        arrays=out("redundant.nc"),
    output:
        table=report(out("redundant.csv"), caption="../report/redundant.rst", category="Tables"),
        figure=[out("figures/redundant.png"), out("figures/redundant.pdf")],
    log:
        out("logs/redundant.log"),
    params:
        recipe=RUN.recipe("redundant", uses=ARRAYS),
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/redundant.py"
