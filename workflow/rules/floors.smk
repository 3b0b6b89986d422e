"""The forecast of errors that the fit does not know, if `floors.enabled` is set."""

FLOOR_PARTS = PARTS["solve_floors"]


rule solve_floors:
    output:
        FLOOR_PARTS.output,
    log:
        FLOOR_PARTS.log,
    params:
        recipe=FLOOR_PARTS.recipe,
        batch=FLOOR_PARTS.batch,
    threads: FLOOR_PARTS.threads
    resources:
        mem_mb=FLOOR_PARTS.mem_mb,
        runtime=FLOOR_PARTS.runtime,
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/solve_floors.py"


rule floors:
    input:
        FLOOR_PARTS.files,
    output:
        out("floors.nc"),
    log:
        out("logs/floors.log"),
    params:
        recipe=recipe_of("floors.nc"),
        realisations=STUDY.floors.realisations,
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/join.py"
