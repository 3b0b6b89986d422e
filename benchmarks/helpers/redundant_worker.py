"""One timed solve for against_hera_cal.py, printed as JSON. Each solver runs in its own environment.

Neither's time includes imports, loading the data, grouping the baselines or laying the data out its way.
"""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np

# hera_cal has reached our χ² when its mean over samples is no more than this above ours.
SAME_CHI2 = 1.0
MAX_ITERATIONS = 500


class Reached(Exception):
    """omnical has reached our χ²."""


def clocks() -> np.ndarray:
    """Wall time, and processor time, which other work on the machine disturbs less."""
    return np.array([time.perf_counter(), time.process_time()])


def peak_gb() -> float:
    """Linux's ru_maxrss starts at the parent's peak, so its own count is taken where there is one."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024e-9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-9


def ours(problem: dict[str, np.ndarray]) -> dict[str, float]:
    from fringecal.redundant import group_baselines, solve_gains

    groups = group_baselines(problem["positions"])
    before, began = peak_gb(), clocks()
    solution = solve_gains(groups, problem["data"], problem["variance"])
    seconds, cpu = clocks() - began
    if not solution.converged.all():
        raise RuntimeError("fringecal did not converge")
    return {
        "seconds": seconds,
        "cpu": cpu,
        "chi2": solution.chi2.mean(),
        "dof": solution.dof.mean(),
        "added": peak_gb() - before,
    }


def hera_cal(problem: dict[str, np.ndarray], sparse: bool, goal: float) -> dict[str, float]:
    """logcal, then omnical at the step size of `redundantly_calibrate`, with its own checks turned off.

    It is stopped from outside at the first iteration that reaches `goal`. Looking is not counted as its time.
    """
    from hera_cal import redcal

    members, data, weight = {}, {}, 1 / float(problem["variance"])
    columns = [problem[name].tolist() for name in ("antenna_i", "antenna_j", "group", "reverse")]
    for i, j, group, reverse, values in zip(*columns, problem.pop("data").T, strict=True):
        key = (j, i, "ee") if reverse else (i, j, "ee")
        data[key] = np.array(values.conj() if reverse else values, ndmin=2)
        members.setdefault(group, []).append(key)
    weights = dict.fromkeys(data, np.full(data[key].shape, weight))
    state = {"iterations": 0, "looking": 0.0}
    evaluate = redcal.OmnicalSolver._get_ans0

    def watched(solver, solution, to_update_inplace=None):
        result = evaluate(solver, solution, to_update_inplace=to_update_inplace)
        if to_update_inplace is not None:
            began = clocks()
            residuals = (solver.data[name].ravel() - model for name, model in to_update_inplace.items())
            state["chi2"] = weight * sum(np.vdot(r, r).real for r in residuals) / data[key].size
            state["iterations"] += 1
            state["looking"] += clocks() - began
            if state["chi2"] < goal + SAME_CHI2:
                raise Reached
        return result

    redcal.OmnicalSolver._get_ans0 = watched
    calibrator = redcal.RedundantCalibrator(list(members.values()))
    before, began = peak_gb(), clocks()
    _, start = calibrator.logcal(data, sparse=sparse)
    state["logcal"] = (clocks() - began)[0]
    try:
        calibrator.omnical(
            data, start, weights, gain=0.4, maxiter=MAX_ITERATIONS, check_every=10, check_after=MAX_ITERATIONS
        )
    except Reached:
        seconds, cpu = clocks() - began - state.pop("looking")
        return state | {"seconds": seconds, "cpu": cpu, "added": peak_gb() - before}
    raise RuntimeError(f"omnical stopped at chi2 = {state['chi2']}, short of {goal}")


if __name__ == "__main__":
    solver, path, *goal = sys.argv[1:]
    arrays = dict(np.load(path))
    result = ours(arrays) if solver == "fringecal" else hera_cal(arrays, solver == "sparse", float(goal[0]))
    print(json.dumps(result | {"peak": peak_gb()}))
