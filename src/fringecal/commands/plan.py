"""Plan the best campaign for a time budget, or the shortest one for a target."""

import argparse
import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from fringecal.errors import InputError, one_line

if TYPE_CHECKING:
    from fringecal.planning.plan import Plan


def _up_to(most: float, kind: type = float) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not 1e-30 < value <= most:
            what = "whole number" if kind is int else "plain number"
            raise argparse.ArgumentTypeError(f"{text} should be a {what} above 0 and at most {most:,}")
        return value

    return read


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="F", help="what differs from the defaults")
    goal = parser.add_mutually_exclusive_group(required=True).add_argument
    goal("--hours", metavar="H", type=_up_to(1_000_000), help="the time at hand, dead time included")
    goal("--target-rho", metavar="RHO", type=_up_to(1), help="the Q-U mixing to reach")
    goal(
        "--target-r",
        metavar="R",
        type=_up_to(10),
        help="the tensor-to-scalar ratio that the leakage may mimic",
    )
    parser.add_argument(
        "--optimise",
        metavar="WHAT",
        help="with --hours: beam, r or another in place of the config's plan.optimise",
    )
    parser.add_argument(
        "--out", default="plan.csv", metavar="PLAN.csv", help="the schedule (default: plan.csv)"
    )
    parser.add_argument("--plot", metavar="PLOT.png", help="PNG or PDF; by default beside the schedule")
    parser.add_argument(
        "--verify",
        nargs="?",
        const=1,
        type=_up_to(10_000, int),
        metavar="N",
        help="simulate and solve the plan N times",
    )
    parser.add_argument("--quiet", action="store_true", help="print no progress")


def run(arguments: argparse.Namespace) -> int:
    try:
        return _run(arguments)
    except MemoryError:  # what a plan needs is only estimated
        raise InputError("the memory ran out; lower base.n_h, base.n_q or plan.most_pointings") from None


def _run(arguments: argparse.Namespace) -> int:
    from pathlib import Path

    from fringecal.files.atomic import check_outputs
    from fringecal.files.campaign.schedules import write_schedule
    from fringecal.files.settings.layers import load_with_inputs
    from fringecal.planning.plan import OutOfReach, plan_for_hours, plan_for_target
    from fringecal.planning.verify import check_verifiable
    from fringecal.progress import progress_bar
    from fringecal.report.figures.plan import accuracy_against_hours
    from fringecal.report.figures.style import render
    from fringecal.report.plan_summary import plan_lines, plan_warnings

    check_outputs([arguments.out])
    plot = Path(arguments.plot or Path(arguments.out).with_suffix(".png"))
    if plot.suffix.lower() not in (".png", ".pdf"):
        raise InputError(f"--plot: {plot} should end in .png or .pdf")
    if arguments.optimise and not arguments.hours:
        raise InputError("--optimise goes with --hours; a target says what to optimise")
    settings = {"plan": {"optimise": arguments.optimise}} if arguments.optimise else {}
    config, config_files = load_with_inputs(*filter(None, [arguments.config]), overrides=settings)
    check_outputs([arguments.out, plot], config_files)
    if arguments.verify:
        check_verifiable(config)

    with progress_bar(arguments.quiet):
        if arguments.hours:
            plan = plan_for_hours(config, arguments.hours)
        else:
            target = arguments.target_r or arguments.target_rho
            try:
                plan = plan_for_target(config, "r" if arguments.target_r else "rho", target)
            except OutOfReach as reason:
                print(f"No campaign reaches {target:g}: {reason}.", file=sys.stderr)
                return 1
        print(*plan_lines(plan), sep="\n", flush=True)
        for warning in plan_warnings(plan):
            print(f"WARNING: {warning}", file=sys.stderr)
        write_schedule(plan.schedule, config, arguments.out)
        render(lambda: accuracy_against_hours(plan), [plot])
        print(f"Wrote {one_line(arguments.out)} and {one_line(plot)}.", flush=True)
        return _verify(plan, arguments.verify) if arguments.verify else 0


def _verify(plan: "Plan", count: int) -> int:
    import numpy as np

    from fringecal.planning.verify import Verification
    from fringecal.progress import Progress
    from fringecal.report.plan_summary import objective_name, verification_lines

    check, errors, progress = Verification(plan), [], Progress()
    for number, (solution, own) in enumerate(check.solves(count), 1):
        progress(f"solve {number} of {count}: {solution.status}")
        if check.is_as_expected(solution):
            errors.append(own)
        else:
            print(f"WARNING: a solve ended as {solution.status}. {solution.advice}", file=sys.stderr)
    print(f"{len(errors)} of {count} simulated solves converged.")
    if not errors:
        return 1
    found = np.sqrt(np.mean(np.square(errors), axis=0))
    print(*verification_lines(plan, check, found, len(errors)), sep="\n")
    if missed := [objective_name(plan, plan.errors.names[k]) for k in check.missed(found, len(errors))]:
        print(f"WARNING: the solves miss the prediction for {', '.join(missed)}.", file=sys.stderr)
    return int(len(errors) < count or bool(missed))
