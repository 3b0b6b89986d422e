"""The laboratory's study, which takes the place of the paper's if `lab.enabled` is set."""

LAB_USES = PHYSICS + SKY + ("base", "plan", "lab.readings", "leakage.source_angle_deg")
LAB_RESULTS = {name: out(f"{name}.nc") for name in ("lab", "forecasts", "budget", "spectra")}
LAB_FIGURES = ["lab", "budget"]

if not RUN.redraw:
    CAMPAIGNS = Parts(
        RUN, "solve_lab", "lab-parts", lab_series(STUDY), LAB_USES, lab_solve_cost, lambda config, point: 4
    )
    FORECASTS = Parts(
        RUN,
        "forecast_lab",
        "forecast-parts",
        forecast_series(STUDY),
        LAB_USES + ("lab.hours", "lab.longest_hours"),
        forecast_cost,
    )

    rule solve_lab:
        output:
            CAMPAIGNS.output,
        log:
            CAMPAIGNS.log,
        params:
            recipe=CAMPAIGNS.recipe,
            batch=CAMPAIGNS.batch,
        threads: ENGINE.threads(CAMPAIGNS)
        resources:
            **ENGINE.resources("solve_lab", CAMPAIGNS),
        run:
            ENGINE.script("solve_lab", locals())

    rule forecast_lab:
        output:
            FORECASTS.output,
        log:
            FORECASTS.log,
        params:
            recipe=FORECASTS.recipe,
            batch=FORECASTS.batch,
        priority: 1  # the full instrument's is the longest job
        threads: ENGINE.threads(FORECASTS)
        resources:
            **ENGINE.resources("forecast_lab", FORECASTS),
        run:
            ENGINE.script("forecast_lab", locals())

    rule budget:
        input:
            ENGINE.if_outdated("budget"),
        output:
            out("budget.nc"),
        log:
            out("logs/budget.log"),
        params:
            recipe=RUN.recipe("budget"),
        priority: 1
        resources:
            **ENGINE.resources("budget", budget_cost(STUDY)),
        run:
            ENGINE.script("budget", locals())

    for stem, batches, maker in (("lab", CAMPAIGNS, "solve_lab"), ("forecasts", FORECASTS, "forecast_lab")):

        rule:
            name:
                stem
            input:
                ENGINE.if_outdated(stem),
                batches.files,
            output:
                out(f"{stem}.nc"),
            log:
                out(f"logs/{stem}.log"),
            params:
                recipe=RUN.recipe("gather", maker),
                counts={key: series.count for key, series in batches.series.items()},
            localrule: True
            run:
                ENGINE.script("gather", locals())


rule lab_report:
    input:
        ENGINE.if_outdated("lab_report"),
        **LAB_RESULTS,
    output:
        report(expand(out("{table}.csv"), table=["designs", "forecasts", "budget"]), category="Tables"),
        png=report(expand(out("figures/{figure}.png"), figure=LAB_FIGURES), category="Figures"),
        pdf=expand(out("figures/{figure}.pdf"), figure=LAB_FIGURES),
        page=report(out("report.html"), category="Report"),
        origin=out("provenance.json"),
        summary=out("summary.txt"),
    log:
        out("logs/lab_report.log"),
    params:
        recipe=RUN.recipe("lab_report"),
    localrule: True
    run:
        ENGINE.script("lab_report", locals())
