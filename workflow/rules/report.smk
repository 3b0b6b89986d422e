"""Tables, figures and the page."""


rule tables:
    input:
        scaling=rules.scaling.output[0],
        uncalibrated=rules.uncalibrated.output[0],
        **LADDER,
    output:
        expand(f"{OUT}/table{{number}}.{{kind}}", number=[2, 3], kind=["csv", "md", "tex"]),
    log:
        f"{OUT}/logs/tables.log",
    params:
        settings=settings(STUDY),
        code=REPORT_CODE,
    script:
        "../scripts/tables.py"


rule figure:
    input:
        study=rules.aggregate.output[0],
        scaling=rules.scaling.output[0],
        leakage=rules.leakage.output[0],
        **LADDER,
    output:
        png=f"{OUT}/figures/{{figure}}.png",
        pdf=f"{OUT}/figures/{{figure}}.pdf",
    log:
        f"{OUT}/logs/figures/{{figure}}.log",
    params:
        settings=settings(STUDY),
        code=REPORT_CODE,
    script:
        "../scripts/figure.py"


rule page:
    input:
        study=rules.aggregate.output[0],
        scaling=rules.scaling.output[0],
        uncalibrated=rules.uncalibrated.output[0],
        leakage=rules.leakage.output[0],
        schemes=rules.schemes.output[0],
        figures=expand(rules.figure.output.png, figure=FIGURES),
        **LADDER,
    output:
        f"{OUT}/report.html",
    log:
        f"{OUT}/logs/page.log",
    params:
        settings=settings(STUDY),
        code=REPORT_CODE,
    script:
        "../scripts/page.py"
