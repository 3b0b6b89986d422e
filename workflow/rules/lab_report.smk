"""The laboratory's tables, figures and page."""


rule lab_report:
    input:
        lab=out("lab.nc"),
        forecasts=out("forecasts.nc"),
        budget=out("budget.nc"),
        spectra=out("spectra.nc"),
    output:
        report(out("designs.csv"), caption="../report/designs.rst", category="Tables"),
        report(out("forecasts.csv"), caption="../report/forecasts.rst", category="Tables"),
        report(out("budget.csv"), caption="../report/budget.rst", category="Tables"),
        png=[
            report(out("figures/lab.png"), caption="../report/designs.rst", category="Figures"),
            report(out("figures/budget.png"), caption="../report/budget.rst", category="Figures"),
        ],
        pdf=[out("figures/lab.pdf"), out("figures/budget.pdf")],
        page=report(out("report.html"), caption="../report/page.rst", category="Report"),
        origin=out("provenance.json"),
        summary=out("summary.txt"),
    log:
        out("logs/lab_report.log"),
    params:
        recipe=RUN.recipe("lab_report"),
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/lab_report.py"
