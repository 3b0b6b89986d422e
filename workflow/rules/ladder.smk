"""Direct solves from small sizes up to the target, if `ladder.enabled` is set."""

RUNGS = Parts(RUN, "solve", "ladder-parts", ladder_series(STUDY), PHYSICS + SKY, solve_cost)


rule solve_rung:
    output:
        RUNGS.output,
    log:
        RUNGS.log,
    params:
        recipe=RUNGS.recipe,
        batch=RUNGS.batch,
    priority: 1  # the long jobs go first, and the short ones fill the gaps
    threads: ENGINE.threads(RUNGS)
    resources:
        **ENGINE.resources("solve_rung", RUNGS),
    run:
        ENGINE.script("solve", locals())


rule ladder:
    input:
        ENGINE.if_outdated("ladder"),
        RUNGS.files,
    output:
        out("ladder.nc"),
    log:
        out("logs/ladder.log"),
    params:
        recipe=RUN.recipe("ladder", "solve"),
    localrule: True
    run:
        ENGINE.script("ladder", locals())
