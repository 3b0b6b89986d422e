"""Direct solves from small sizes up to the target, if `ladder.enabled` is set."""

RUNGS = PARTS["solve_rung"]


rule solve_rung:
    output:
        RUNGS.output,
    log:
        RUNGS.log,
    params:
        recipe=RUNGS.recipe,
        batch=RUNGS.batch,
    priority: 2  # the long jobs go first, and the short ones fill the gaps
    threads: RUNGS.threads
    resources:
        mem_mb=RUNGS.mem_mb,
        runtime=RUNGS.runtime,
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/solve.py"


rule ladder:
    input:
        RUNGS.files,
    output:
        out("ladder.nc"),
    log:
        out("logs/ladder.log"),
    params:
        recipe=recipe_of("ladder.nc"),
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/ladder.py"
