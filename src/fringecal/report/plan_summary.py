"""A plan in words and numbers, for the terminal."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fringecal.analysis.residuals import UNITS
from fringecal.analysis.spectra import PIVOT
from fringecal.arrays import Real
from fringecal.forecast.sources import ALLOWED_ANGLE, level_of
from fringecal.instrument.counts import baseline_count
from fringecal.planning.plan import Plan
from fringecal.planning.verify import Verification
from fringecal.report.typeset import SYMBOLS, rounded
from fringecal.simulation.observing import scheduled_observing

_LINEAR = 0.01  # a statistical error of α beyond which the forecast is no longer to be trusted
_USEFUL = 0.98  # of the whole error; a halved tolerance that leaves more is not worth naming
_NO_PRIOR = (
    " The fit has no prior for it, so its fitted value takes up other errors and should not be quoted alone."
    " The forecasts of the beam and r include this."
)
_CHOICES = {
    "random": "drawn at random for each pointing",
    "shortest": "the shortest",
    "spread": "spread evenly over the lengths, and drawn again for each pointing",
}
_PATTERNS = {
    "cycle": "in QUBIC's cycle of six states",
    "pairs": "each with two horns closed",
    "halves": "each with {closed} horns closed at random",
}


def _leaks_temperature(plan: Plan) -> bool:
    return "delta_qi" in plan.errors.names


def objective_name(plan: Plan, objective: str) -> str:
    own = {
        "all": "geometric mean",
        "beam": "beam",
        "r": "r at the worst l < 100",
        "r_pivot": f"r at l = {PIVOT}",
    }
    unit = UNITS.get(objective, "1")
    return own.get(objective) or SYMBOLS[objective].text + ("" if unit == "1" else f" ({unit})")


def _number(value: float) -> str:
    return f"{value:.2e}" if math.isfinite(value) else "-"


def _row(name: str, cells: Sequence[str]) -> str:
    return f"  {name:22}" + "".join(f"{cell:>14}" for cell in cells)


def _design_lines(plan: Plan) -> Iterator[str]:
    design, config, every = plan.design, plan.config, baseline_count(plan.config.base.n_h)
    dead = design.dead_seconds(config.plan) / 3600
    instrument = f"{config.base.n_h} horns and {config.detectors_of(config.base.n_q)}"
    yield f"Plan for {instrument}: {plan.hours:.4g} hours, of which {dead:.3g} are dead time."
    yield f"  Optimised  {objective_name(plan, plan.objective)}"
    angles = scheduled_observing(config.observing, plan.schedule).source_angles_deg
    turned = f", with the source at {', '.join(f'{angle:g}°' for angle in angles)}" if angles else ""
    yield f"  Scheme     {design.scheme}{turned}"
    at_limit = " (as many as plan.most_pointings allows)" * (design.n_p == config.plan.most_pointings)
    yield f"  Pointings  {design.n_p}, within {design.radius_deg:g}°{at_limit}"
    if design.readings:
        patterns = _PATTERNS[design.data].format(closed=design.closed)
        yield f"  Readings   {design.readings:,} of {plan.schedule.t_b:.4g} s, {patterns}"
        return
    some = f"{design.n_b:,} of {every:,}, {_CHOICES[design.choice]}"
    yield f"  Baselines  {f'all {every:,}' if design.n_b == every else some}"
    yield f"  t_b        {plan.schedule.t_b:.4g} s"


def _advice(plan: Plan, objective: str) -> str:
    """When more time stops helping, and what to tighten."""
    now, last = plan.value(plan.errors.whole, objective), plan.best_after(plan.longest_hours, objective)
    enough, longest = plan.enough_hours(objective), f"{rounded(plan.longest_hours / 24)} days"
    if math.isinf(enough):
        text = f"More time still helps: {longest} would give {last:.2e}."
    else:
        text = (
            f"More time stops helping after about {rounded(enough)} hours, which come within 10% of the "
            f"{last:.2e} of {longest}."
        )
    value, key = next(iter(plan.when_halved(objective)), (now, ""))
    if value < _USEFUL * now:
        text += (
            f" Tighten {key} next: half of its {level_of(plan.config, key):g} would give at most {value:.2e}."
        )
    return f"  {objective_name(plan, objective)}: {text}"


def plan_lines(plan: Plan) -> Iterator[str]:
    yield from _design_lines(plan)
    errors, costs = plan.errors, plan.config.plan
    columns = {"statistical": np.sqrt(errors.noise), "floor": errors.floor, "expected": errors.whole}
    columns["before"] = plan.before.rms
    if plan.usual and plan.usual[0].t_b(plan.hours, costs):
        columns["all baselines"] = plan.usual[1].whole
    known = {title: np.where(np.isinf(errors.whole), np.inf, rms) for title, rms in columns.items()}
    yield _row("rms error", list(columns))
    for name in (*errors.names, "r", "r_pivot"):
        cells = (plan.value((known if title == "floor" else columns)[title], name) for title in columns)
        yield _row(objective_name(plan, name), list(map(_number, cells)))
    if plan.objective == "all":
        means = ["" if title == "floor" else _number(plan.value(rms, "all")) for title, rms in known.items()]
        yield _row(objective_name(plan, "all"), means)
    yield "These are first-order forecasts. The floor is what the tolerances and any unknown errors leave."
    yield (
        "Each r is what the leakage mimics. --optimise r and --target-r go by the worst l, whereas "
        f"`make lab` and `fringecal leakage` give r at l = {PIVOT}."
    )
    tolerances = plan.config.tolerances
    if tolerances.width("pointing_deg") < math.inf and not tolerances.width("pointing_zero_deg"):
        yield (
            "The mount's zero is taken as exact. An error of it shifts the calibrated beam unseen, so state "
            "yours in tolerances.pointing_zero_deg."
        )
    if plan.usual:
        usual = plan.usual[0]
        about = f"{usual.n_p} pointings within {usual.radius_deg:g}°"
        about = f"The paper's strategy, all baselines at {about},"
        if t_b := usual.t_b(plan.hours, costs):
            yield f"{about} gives the last column, with t_b = {t_b:.4g} s."
        else:
            yield f"{about} would take at least {usual.hours(costs.least_t_b_s, costs):.3g} hours."
    if _leaks_temperature(plan) and plan.config.leakage.demodulation == "eq35":
        yield "These steps leak temperature by Δ_QI and Δ_UI, unless the sky's 2θ terms are fitted too."
    if np.isinf(errors.whole).any():
        yield "A dash marks what this source leaves free or ambiguous. It may end worse than it began."
    yield f"What limits it, with up to {costs.most_pointings} pointings:"
    yield from (_advice(plan, one) for one in plan.watched if math.isfinite(plan.value(errors.whole, one)))


def plan_warnings(plan: Plan) -> Iterator[str]:
    after, before = plan.errors.named(plan.errors.whole), plan.errors.named(plan.before.rms)
    for name in plan.worse:
        number = plan.errors.names.index(name)
        causes = {key: share[number] for key, share in plan.errors.shares.items()}
        causes["the noise"] = plan.errors.noise[number]
        yield (
            f"{objective_name(plan, name)} would end worse than it began, at {after[name]:.2e} against "
            f"{before[name]:.2e}, mostly from {max(causes, key=causes.__getitem__)}."
        ) + _NO_PRIOR * (name in ("alpha", "g"))
    if not plan.errors.noise[0] < _LINEAR**2:
        yield "the noise is so high that a fit may not reach this forecast. Check with --verify."


def verification_lines(plan: Plan, check: Verification, found: Real, count: int) -> Iterator[str]:
    """found: the rms over that many solves."""
    columns = {"predicted": check.predicted, "simulated": found}
    if check.config is not plan.config:
        yield (
            f"They have {check.config.base.n_q} of the {plan.config.base.n_q} detectors "
            "(plan.solved_detectors), and the prediction is for those."
        )
        columns = {"the plan": plan.errors.whole} | columns
    yield _row("rms error", [*columns, "ratio"])
    for name in (*plan.errors.names, "r", "r_pivot"):
        values = [plan.value(rms, name) for rms in columns.values()]
        ratio = f"{values[-1] / values[-2]:.2f}" if 0 < values[-2] < math.inf else "-"
        yield _row(objective_name(plan, name), [*map(_number, values), ratio])
    if ALLOWED_ANGLE in plan.errors.shares:
        yield f"Neither the prediction nor the solves have the error that {ALLOWED_ANGLE} allows for."
    if check.second_order:
        yield f"The unknown errors add up to about {check.second_order:.0e} in second order."
    scatter = (2 * count) ** -0.5
    yield f"The ratios have a standard deviation of at most {scatter:.0%}, and that of r up to twice as much."
