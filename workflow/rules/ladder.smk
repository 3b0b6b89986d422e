"""Direct solves from small sizes up to the target, if `ladder.enabled` is set."""


rule solve_rung:
    output:
        f"{OUT}/ladder-parts/{{batch}}.nc",
    log:
        f"{OUT}/logs/ladder/{{batch}}.log",
    priority: 1  # the long jobs go first, and the short ones fill the gaps
    threads: STUDY.threads
    params:
        settings=lambda wildcards: settings(with_layout(STUDY, RUNGS[wildcards.batch].horn_layout), PHYSICS, SKY),
        batch=lambda wildcards: describe(RUNGS[wildcards.batch]),
        code=SOLVE_CODE,
    script:
        "../scripts/solve.py"


rule ladder:
    input:
        expand(rules.solve_rung.output, batch=RUNGS),
    output:
        f"{OUT}/ladder.nc",
    log:
        f"{OUT}/logs/ladder.log",
    params:
        settings=settings(STUDY),
        code=ANALYSIS_CODE,
    script:
        "../scripts/ladder.py"
