"""The Monte Carlo: simulate and solve in batches, then gather."""


rule solve:
    output:
        f"{OUT}/parts/{{batch}}.nc",
    log:
        f"{OUT}/logs/solve/{{batch}}.log",
    threads: STUDY.threads
    params:
        settings=settings(STUDY, PHYSICS, SKY),
        batch=lambda wildcards: describe(BATCHES[wildcards.batch]),
        code=SOLVE_CODE,
    script:
        "../scripts/solve.py"


rule aggregate:
    input:
        expand(rules.solve.output, batch=BATCHES),
    output:
        f"{OUT}/study.nc",
    log:
        f"{OUT}/logs/aggregate.log",
    params:
        settings=settings(STUDY),
        code=ANALYSIS_CODE,
    script:
        "../scripts/aggregate.py"


rule schemes:
    output:
        f"{OUT}/schemes.nc",
    log:
        f"{OUT}/logs/schemes.log",
    threads: STUDY.threads
    params:
        settings=settings(STUDY, PHYSICS, {"base": True, "scheme_realisations": True}),
        code=[SOLVE_CODE, code_digest("study/schemes.py")],
    script:
        "../scripts/schemes.py"


rule uncalibrated:
    output:
        f"{OUT}/uncalibrated.nc",
    log:
        f"{OUT}/logs/uncalibrated.log",
    priority: 1  # one long job, which should not be left until last
    threads: STUDY.threads
    params:
        settings=settings(STUDY, PHYSICS, SKY, {"target": True, "realisations": True}),
        code=[SOLVE_CODE, code_digest("study/target.py")],
    script:
        "../scripts/uncalibrated.py"
