"""The laboratory's simulations and forecasts, which take the place of the paper's if `lab.enabled` is set."""

CAMPAIGNS = PARTS["solve_lab"]
FORECASTS = PARTS["forecast_lab"]


rule solve_lab:
    output:
        CAMPAIGNS.output,
    log:
        CAMPAIGNS.log,
    params:
        recipe=CAMPAIGNS.recipe,
        batch=CAMPAIGNS.batch,
    threads: CAMPAIGNS.threads
    resources:
        mem_mb=CAMPAIGNS.mem_mb,
        runtime=CAMPAIGNS.runtime,
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/solve_lab.py"


rule forecast_lab:
    output:
        FORECASTS.output,
    log:
        FORECASTS.log,
    params:
        recipe=FORECASTS.recipe,
        batch=FORECASTS.batch,
    priority: 1  # the full instrument's is the longest job
    threads: FORECASTS.threads
    resources:
        mem_mb=FORECASTS.mem_mb,
        runtime=FORECASTS.runtime,
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/forecast_lab.py"


rule budget:
    output:
        out("budget.nc"),
    log:
        out("logs/budget.log"),
    params:
        recipe=recipe_of("budget.nc"),
    priority: 1
    resources:
        mem_mb=WORK["budget"].mem_mb,
        runtime=WORK["budget"].runtime,
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/budget.py"


rule lab:
    input:
        CAMPAIGNS.files,
    output:
        out("lab.nc"),
    log:
        out("logs/lab.log"),
    params:
        recipe=recipe_of("lab.nc"),
        counts=CAMPAIGNS.counts,
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/gather.py"


rule forecasts:
    input:
        FORECASTS.files,
    output:
        out("forecasts.nc"),
    log:
        out("logs/forecasts.log"),
    params:
        recipe=recipe_of("forecasts.nc"),
        counts=FORECASTS.counts,
    localrule: True
    conda:
        "../envs/fringecal.yaml"
    script:
        "../scripts/gather.py"
