"""The forecast of errors that the fit does not know, if `floors.enabled` is set."""

FLOOR_PARTS = Parts(
    RUN,
    "solve_floors",
    "floor-parts",
    [Series(STUDY.base, STUDY.floors.realisations, STUDY.instrument.horn_layout)],
    PHYSICS + SKY + ("floors.levels", "floors.t_b"),
    floors_cost,
)


rule solve_floors:
    output:
        FLOOR_PARTS.output,
    log:
        FLOOR_PARTS.log,
    params:
        recipe=FLOOR_PARTS.recipe,
        batch=FLOOR_PARTS.batch,
    threads: ENGINE.threads(FLOOR_PARTS)
    resources:
        **ENGINE.resources("solve_floors", FLOOR_PARTS),
    run:
        ENGINE.script("solve_floors", locals())


rule floors:
    input:
        ENGINE.if_outdated("floors"),
        FLOOR_PARTS.files,
    output:
        out("floors.nc"),
    log:
        out("logs/floors.log"),
    params:
        recipe=RUN.recipe("join", "solve_floors"),
        realisations=STUDY.floors.realisations,
    localrule: True
    run:
        ENGINE.script("join", locals())
