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
    threads: ENGINE.threads(SWEEPS)
    resources:
        **ENGINE.resources("solve", SWEEPS),
    run:
        ENGINE.script("solve", locals())


rule aggregate:
    input:
        ENGINE.if_outdated("aggregate"),
        SWEEPS.files,
    output:
        out("study.nc"),
    log:
        out("logs/aggregate.log"),
    params:
        recipe=RUN.recipe("aggregate", "solve"),
    localrule: True
    run:
        ENGINE.script("aggregate", locals())


rule solve_schemes:
    output:
        SCHEMES.output,
    log:
        SCHEMES.log,
    params:
        recipe=SCHEMES.recipe,
        batch=SCHEMES.batch,
    threads: ENGINE.threads(SCHEMES)
    resources:
        **ENGINE.resources("solve_schemes", SCHEMES),
    run:
        ENGINE.script("solve_schemes", locals())


rule schemes:
    input:
        ENGINE.if_outdated("schemes"),
        SCHEMES.files,
    output:
        out("schemes.nc"),
    log:
        out("logs/schemes.log"),
    params:
        recipe=RUN.recipe("join", "solve_schemes"),
        realisations=STUDY.scheme_realisations,
    localrule: True
    run:
        ENGINE.script("join", locals())


rule draw_target:
    output:
        TARGET.output,
    log:
        TARGET.log,
    params:
        recipe=TARGET.recipe,
        batch=TARGET.batch,
    priority: 1  # a long job, which should not be left until last
    threads: ENGINE.threads(TARGET)
    resources:
        **ENGINE.resources("draw_target", TARGET),
    run:
        ENGINE.script("draw_target", locals())


rule uncalibrated:
    input:
        ENGINE.if_outdated("uncalibrated"),
        TARGET.files,
    output:
        out("uncalibrated.nc"),
    log:
        out("logs/uncalibrated.log"),
    params:
        recipe=RUN.recipe("join", "draw_target"),
        realisations=STUDY.realisations,
    localrule: True
    run:
        ENGINE.script("join", locals())
