"""Tables, figures and the page."""


rule tables:
    input:
        ENGINE.if_outdated("tables"),
        scaling=out("scaling.nc"),
        uncalibrated=out("uncalibrated.nc"),
        **LADDER,
    output:
        report(expand(out("table{number}.csv"), number=[2, 3]), category="Tables"),
        expand(out("table{number}.{kind}"), number=[2, 3], kind=["md", "tex"]),
        origin=out("provenance.json"),
    log:
        out("logs/tables.log"),
    params:
        recipe=RUN.recipe("tables"),
    localrule: True
    run:
        ENGINE.script("tables", locals())


rule floors_table:
    input:
        ENGINE.if_outdated("floors_table"),
        floors=out("floors.nc"),
        spectra=out("spectra.nc"),
    output:
        report(out("floors.csv"), category="Tables"),
    log:
        out("logs/floors_table.log"),
    params:
        recipe=RUN.recipe("floors_table"),
    localrule: True
    run:
        ENGINE.script("floors_table", locals())


rule figure:
    input:
        ENGINE.if_outdated("figure"),
        study=out("study.nc"),
        scaling=out("scaling.nc"),
        leakage=out("leakage.nc"),
        **LADDER,
        **FLOORS,
    output:
        png=report(out("figures/{figure}.png"), category="Figures"),
        pdf=out("figures/{figure}.pdf"),
    log:
        out("logs/figures/{figure}.log"),
    wildcard_constraints:
        figure="|".join(FIGURES),
    params:
        recipe=RUN.recipe("figure"),
    localrule: True
    run:
        ENGINE.script("figure", locals())


rule page:
    input:
        ENGINE.if_outdated("page"),
        study=out("study.nc"),
        scaling=out("scaling.nc"),
        uncalibrated=out("uncalibrated.nc"),
        leakage=out("leakage.nc"),
        schemes=out("schemes.nc"),
        figures=expand(rules.figure.output.png, figure=FIGURES),
        **LADDER,
        **FLOORS,
    output:
        page=report(out("report.html"), category="Report"),
        summary=out("summary.txt"),
    log:
        out("logs/page.log"),
    params:
        recipe=RUN.recipe("page"),
    localrule: True
    run:
        ENGINE.script("page", locals())
