"""The Monte Carlo: simulate and solve in batches, then gather."""

SWEEPS = Parts(RUN, "solve", "parts", sweep_series(STUDY), PHYSICS + SKY, solve_cost)
SCHEMES = Parts(
    RUN,
    "solve_schemes",
    "scheme-parts",
    [Series(STUDY.base, STUDY.scheme_realisations, STUDY.instrument.horn_layout)],
    PHYSICS,
    schemes_cost,
)
TARGET = Parts(
    RUN,
    "draw_target",
    "target-parts",
    [Series(target_point(STUDY, t_b=1), STUDY.realisations, STUDY.target.horn_layout)],
    PHYSICS + SKY,
    uncalibrated_cost,
    size=lambda config, point: config.batch_size,  # these need no solve
)


rule solve:
    output:
        SWEEPS.output,
    log:
        SWEEPS.log,
    params:
        recipe=SWEEPS.recipe,
        batch=SWEEPS.batch,
    threads: ENGINE.threads(SWEEPS.work)
    resources:
        **ENGINE.resources("solve", SWEEPS.work),
    conda:
        ENVIRONMENT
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
        recipe=RUN.recipe("aggregate", "solve"),
    localrule: True
    conda:
        ENVIRONMENT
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
    threads: ENGINE.threads(SCHEMES.work)
    resources:
        **ENGINE.resources("solve_schemes", SCHEMES.work),
    conda:
        ENVIRONMENT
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
        recipe=RUN.recipe("join", "solve_schemes"),
        realisations=STUDY.scheme_realisations,
    localrule: True
    conda:
        ENVIRONMENT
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
    priority: 1  # a long job, which should not be left until last
    threads: ENGINE.threads(TARGET.work)
    resources:
        **ENGINE.resources("draw_target", TARGET.work),
    conda:
        ENVIRONMENT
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
        recipe=RUN.recipe("join", "draw_target"),
        realisations=STUDY.realisations,
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../scripts/join.py"
