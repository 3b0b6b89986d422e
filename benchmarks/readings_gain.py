"""How many times less time readings need than fringes, for the same error of α.

The error is the rms of δα/α, without the factor that a horn or a detector has as a whole. `bound` takes it
from the Fisher matrix. `fits` then simulates and fits both kinds of data for the times that the bound calls
equal.
"""

import argparse
import multiprocessing
from dataclasses import replace
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from fringecal import load_config, solve
from fringecal.data.readings.stored import stored
from fringecal.data.readings.weighing import reweighed
from fringecal.instrument.counts import baseline_count
from fringecal.simulation.observing import draw_campaign, draw_recording, scheduled_weights
from fringecal.solver.uncertainty.draws import parts_of_alpha
from fringecal.solver.uncertainty.exact import ExactCovariance
from fringecal.solver.uncertainty.readings import DenseCovariance
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.catalogue import source_jitter
from fringecal.unknowns.gauge import in_gauge

PATTERNS = ("cycle", "pairs", "halves")
READINGS = {9: 3024, 64: 10_080, 400: 30_240}
FITS = {9: 20, 64: 3}  # of each kind, by the number of horns
DETECTORS = [[-0.012, -0.012], [-0.012, 0.012], [0.012, -0.012], [0.012, 0.012]]


def config_of(tolerances: str, n_h: int, data: str, gain: float = 1.0):
    """The time is that of all fringes at t_b = 1 s, of four readings each, over the gain."""
    instrument = {"detector_positions_m": DETECTORS}
    if tolerances == "lab":
        instrument |= {"preset": "laboratory", "horn_positions_m": []}
        if n_h > 64:
            full = load_config(overrides={"instrument": {"preset": "full"}})
            instrument["horn_positions_m"] = full.instrument.real_layouts()["n_h"].tolist()
    observing, base = {"noise_formula": "switching"}, {"n_h": n_h, "n_p": 24}
    if data != "fringes":
        fringes = baseline_count(n_h) * 24 * (7 if tolerances == "lab" else 5)
        observing, base["t_b"] = {"data": data, "readings": READINGS[n_h]}, 4 * fringes / READINGS[n_h] / gain
    settings = {"instrument": instrument, "observing": observing, "base": base, "tolerances": tolerances}
    return load_config(overrides=settings)


def own_variance(relative: np.ndarray, model, seen: np.ndarray) -> float:
    own = parts_of_alpha(relative, abs(model.value("alpha")) ** 2 * seen)[2]
    return float(np.mean(abs(own[..., seen]) ** 2))


def bound(config) -> float:
    rng = np.random.default_rng(0)
    if config.observing.data == "fringes":
        campaign = draw_campaign(config, config.base, rng)
        model, weights = (
            campaign.true_model(),
            scheduled_weights(campaign.setup, campaign.schedule, campaign.sigma),
        )
        if config.instrument.planes == "x":
            weights = replace(
                weights, detector=np.ones(model.value("alpha").shape) * [[[1]], [[0]]], planes=slice(0, 1)
            )
        kind = ExactCovariance
    else:
        recording = draw_recording(config, config.base, rng)
        data = stored(recording.observe(rng), source_jitter(config.tolerances), is_robust=False)
        model, kind = recording.true_model(), DenseCovariance
        weights = reweighed(data, model, 1, is_first=True)[0].weights
    seen = Anchors.seen(weights, len(DETECTORS))
    covariance = kind(in_gauge(model, seen), weights, seen)
    return own_variance(covariance.draws(rng, max(100, 20_000 // config.base.n_h)).alpha, model, seen.alpha)


def gains_of(case: tuple[str, int]) -> dict[str, float]:
    """The variance goes nearly as 1/time, and is worked out anew until that is a small correction."""
    wanted, gains = bound(config_of(*case, "fringes")), {}
    for data in PATTERNS:
        gain, change = {"cycle": 50, "pairs": 200, "halves": case[1] ** 2}[data], np.inf  # a first guess
        while np.isinf(change) or (case[0] == "lab" and not 0.5 < change < 2):
            gain *= (change := wanted / bound(config_of(*case, data, gain)))
        gains[data] = gain
    return gains


def one_fit(job: tuple[str, int, str, float, int]) -> tuple[float, bool]:
    config, rng = config_of(*job[:4]), np.random.default_rng([1, job[4]])
    drawn = (draw_campaign if job[2] == "fringes" else draw_recording)(config, config.base, rng)
    solution = solve(drawn.observe(rng), config.solver, config.tolerances)
    true = in_gauge(drawn.true_model(), solution.anchors).value("alpha")
    relative = np.log(solution.model.value("alpha") / true)
    return own_variance(relative, solution.model, solution.seen.alpha), solution.converged


def report_fits(pool, case: tuple[str, int], gains: dict[str, float], count: int) -> None:
    found = {}
    for data, gain in ({"fringes": 1.0} | gains).items():
        variance, converged = np.array(
            pool.map(one_fit, [(*case, data, gain, seed) for seed in range(count)], 1)
        ).T
        variance = variance[converged > 0]  # the others are counted, and a user would be told of them
        error = variance.std(ddof=1) / variance.mean() / len(variance) ** 0.5
        found[data] = variance.mean(), error, len(variance)
    for data, gain in gains.items():
        measured, error = (
            gain * found["fringes"][0] / found[data][0],
            np.hypot(found["fringes"][1], found[data][1]),
        )
        print(
            f"    {data:8}{measured:12,.1f} ± {error:.0%} from {count} fits of each kind, of which "
            f"{found['fringes'][2]} and {found[data][2]} converged",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", nargs="?", choices=["bound", "fits"], help="by default both")
    parser.add_argument("--horns", type=int, nargs="+", choices=list(READINGS))
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    arguments = parser.parse_args()
    horns = arguments.horns or list(FITS if arguments.check == "fits" else READINGS)
    cases, fits, cores = list(product(("paper", "lab"), horns)), FITS, arguments.cores
    if arguments.toy:
        cases, fits, cores = [("paper", 9)], {9: 2}, 1
    elif arguments.horns:
        fits = dict.fromkeys(horns, min(FITS.values())) | FITS
    with multiprocessing.get_context("spawn").Pool(cores, threadpool_limits, (1,)) as pool:
        for case, gains in zip(cases, pool.imap(gains_of, cases), strict=True):
            print(
                f"{case[0]:6}{case[1]:4} horns:",
                *(f"{data} {gain:,.1f}" for data, gain in gains.items()),
                flush=True,
            )
            if arguments.check != "bound" and case[1] in fits:
                report_fits(pool, case, gains, fits[case[1]])
