"""Tables, figures and the page."""


rule tables:
    input:
        scaling=out("scaling.nc"),
        uncalibrated=out("uncalibrated.nc"),
        **LADDER,
    output:
        report(out("table2.csv"), caption="../report/table2.rst", category="Tables"),
        report(out("table3.csv"), caption="../report/table3.rst", category="Tables"),
        expand(out("table{number}.{kind}"), number=[2, 3], kind=["md", "tex"]),
        origin=out("provenance.json"),
    log:
        out("logs/tables.log"),
    params:
        recipe=RUN.recipe("tables"),
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/tables.py"


rule floors_table:
    input:
        floors=out("floors.nc"),
        spectra=out("spectra.nc"),
    output:
        report(out("floors.csv"), caption="../report/floors.rst", category="Tables"),
    log:
        out("logs/floors_table.log"),
    params:
        recipe=RUN.recipe("floors_table"),
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/floors_table.py"


rule figure:
    input:
        study=out("study.nc"),
        scaling=out("scaling.nc"),
        leakage=out("leakage.nc"),
        **LADDER,
        **FLOORS,
    output:
        png=report(out("figures/{figure}.png"), caption="../report/figure.rst", category="Figures"),
        pdf=out("figures/{figure}.pdf"),
    log:
        out("logs/figures/{figure}.log"),
    wildcard_constraints:
        figure="|".join(FIGURES),
    params:
        recipe=RUN.recipe("figure"),
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/figure.py"


rule page:
    input:
        study=out("study.nc"),
        scaling=out("scaling.nc"),
        uncalibrated=out("uncalibrated.nc"),
        leakage=out("leakage.nc"),
        schemes=out("schemes.nc"),
        figures=expand(out("figures/{figure}.png"), figure=FIGURES),
        **LADDER,
        **FLOORS,
    output:
        page=report(out("report.html"), caption="../report/page.rst", category="Report"),
        summary=out("summary.txt"),
    log:
        out("logs/page.log"),
    params:
        recipe=RUN.recipe("page"),
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/page.py"
