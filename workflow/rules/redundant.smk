"""The optional target `redundant`: redundant calibration of square radio arrays."""

# A Jones fit takes a time that grows as the cube of the antennas, and memory as their square.
ARRAYS_COST = Cost(
    seconds=10 + 4e-7 * STUDY.redundant.realisations * sum(side**6 for side in STUDY.redundant.sides),
    megabytes=400 + 0.01 * max(STUDY.redundant.sides) ** 4,
    solves=3 * STUDY.redundant.realisations * len(STUDY.redundant.sides),
)


rule solve_arrays:
    input:
        ENGINE.if_outdated("solve_arrays"),
    output:
        out("redundant.nc"),
    log:
        out("logs/solve_arrays.log"),
    params:
        recipe=RUN.recipe("solve_arrays", uses=["redundant", "seed"]),
    resources:
        **ENGINE.resources("solve_arrays", ARRAYS_COST),
    run:
        ENGINE.script("solve_arrays", locals())


rule redundant:
    input:
        ENGINE.if_outdated("redundant"),
        arrays=out("redundant.nc"),
    output:
        table=report(out("redundant.csv"), category="Tables"),
        figure=[out("figures/redundant.png"), out("figures/redundant.pdf")],
    log:
        out("logs/redundant.log"),
    params:
        recipe=RUN.recipe("redundant", uses=["redundant", "seed"]),
    localrule: True
    run:
        ENGINE.script("redundant", locals())
