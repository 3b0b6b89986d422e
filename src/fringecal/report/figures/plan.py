"""A plan's error against hours."""

import numpy as np
from matplotlib.figure import Figure

from fringecal.planning.plan import Plan
from fringecal.report.figures.style import BLUE, GREY, PAGE, VERMILION, say_empty
from fringecal.report.plan_summary import objective_name


def accuracy_against_hours(plan: Plan) -> Figure:
    figure, costs = Figure(figsize=(PAGE, 3.3)), plan.config.plan
    least = min(design.hours(costs.least_t_b_s, costs) for design in (plan.design, *dict(plan.others)))
    hours, panels = np.geomspace(least, plan.longest_hours, 200), figure.subplots(1, len(plan.watched))
    for axes, objective in zip(panels, plan.watched, strict=True):
        if np.isinf(value := plan.value(plan.errors.whole, objective)):
            say_empty(axes, f"This plan leaves the\n{objective_name(plan, objective)} open")
            continue
        before = plan.value(np.where(np.isinf(plan.errors.whole), np.inf, plan.before.rms), objective)
        axes.axhline(before, color=VERMILION, ls="--", label="before calibration")
        axes.plot(
            hours, [plan.best_after(one, objective) for one in hours], color=BLUE, label="best design tried"
        )
        axes.plot(plan.hours, value, "o", color="k", label=f"this plan, {plan.hours:.3g} h")
        enough = plan.enough_hours(objective)
        axes.axvline(
            enough if np.isfinite(enough) else np.nan, color=GREY, ls=":", label="more time stops helping"
        )
        axes.set(xscale="log", yscale="log", xlabel="Campaign (hours)")
        axes.set_title(objective_name(plan, objective) + ", optimised" * (objective == plan.objective))
    panels[0].set_ylabel("Whole error")
    figure.legend(handles=panels[0].get_legend_handles_labels()[0], loc="outside lower center", ncols=4)
    size = f"{plan.config.base.n_h} horns and {plan.config.detectors_of(plan.config.base.n_q)}"
    figure.suptitle(f"Forecast for {size}, dead time included", fontsize="medium")
    return figure
