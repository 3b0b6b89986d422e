"""Time and memory along the ladder, the kernel's flop rate, and how the cost grows, in one run.

Each solve runs in a fresh process, so that its peak memory is its own.
"""

import argparse
import math
import multiprocessing
import resource
import time
from collections.abc import Callable, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from fringecal import load_config
from fringecal.analysis.residuals import class_rms, difference
from fringecal.config import Config, GridPoint, Rung
from fringecal.instrument.counts import unknown_count
from fringecal.instrument.measurement import factorise
from fringecal.kernels.product import FisherProduct, product_flops
from fringecal.kernels.weights import Weights, on_pairs
from fringecal.simulation.observing import campaign_of, draw_schedule
from fringecal.simulation.systematics import draw_setup, draw_truth
from fringecal.solver.solve import solve_data
from fringecal.study.design.grid import with_layout
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.gauge import in_gauge
from fringecal.unknowns.model import Model

HEADER = (
    "  n_h   n_q   n_p fraction  unknowns  simulate (s)  solve (s)  peak (GB)  worst pointing (sigma)  status"
)
ZGEMM_SIZE = 2000  # rows, enough for BLAS to reach its peak
TOY_ZGEMM_SIZE = 100
TOY = {"target": {"n_h": 16, "n_q": 20, "n_p": 80}, "ladder": {"rungs": [{"n_h": 9, "n_q": 9, "n_p": 10}]}}

# Each beam's width and the source's power at each pointing are off by 1%, and are fitted.
FURTHER = {
    "errors": {"unknown_beam": 0.01, "source_drift": 0.01},
    "solver": {"fit_beam_widths": True, "fit_source_power": True},
}


def problem(rung: Rung, settings: dict | None = None) -> tuple[Config, GridPoint]:
    point = GridPoint(**rung.model_dump(exclude={"horn_layout", "realisations"}))
    return with_layout(load_config(overrides=settings), rung.horn_layout), point


def one_solve(rung: Rung, threads: int, offset_deg: float, settings: dict | None) -> tuple[float, float]:
    """Simulate and solve, print a row, and return the seconds that each took."""
    threadpool_limits(threads)
    (config, point), rng = problem(rung, settings), np.random.default_rng(0)
    began = time.perf_counter()
    setup = draw_setup(config, point, rng)
    truth = draw_truth(setup, config.errors, rng)
    if offset_deg:
        # Along the lattice, and as far from the axis as its alias: the hardest place to be.
        along = np.array([1, 1]) / math.sqrt(2)
        truth.pointing_direction[0] = math.radians(4.09) * along
        setup.pointing_direction[0] = math.radians(4.09 - offset_deg) * along
    campaign = campaign_of(config, point, setup, truth, rng)
    data = campaign.observe_unstored(rng)
    simulated = time.perf_counter()
    solution = solve_data(data, config.solver)
    solved, peak = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
    error = difference(solution.parameters, in_gauge(campaign.true_model(config.solver)).parameters)
    print(
        f"{point.n_h:5} {point.n_q:5} {point.n_p:5} {point.baseline_fraction:8g} "
        f"{unknown_count(point.n_h, point.n_q, point.n_p):9} {simulated - began:13.2f} "
        f"{solved - simulated:10.2f} {peak:10.2f} "
        f"{abs(error.pointing_direction / solution.sigma.pointing_direction).max():23.1f}  "
        f"{solution.status}, alpha at {class_rms(error)[0] / class_rms(solution.sigma)[0]:.3f} of its bound",
        flush=True,
    )
    if not solution.converged:
        raise RuntimeError(solution.advice)
    return simulated - began, solved - simulated


def in_fresh_process(
    rung: Rung, threads: int, offset_deg: float = 0.0, settings: dict | None = None
) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(one_solve, (rung, threads, offset_deg, settings))


def fastest(work: Callable[[], object], count: int = 5) -> float:
    times = []
    for _ in range(count):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def zgemm_rate(n: int) -> float:
    """Operations a second, on n × n matrices."""
    matrix = np.random.default_rng(0).normal(size=(n, 2 * n)).view(complex)
    other = matrix.copy()
    return 8 * n**3 / fastest(lambda: matrix @ other)


def kernel_share(rung: Rung, zgemm_size: int) -> None:
    """Only BLAS operations are counted, but the time is that of the whole product, chain rule included."""
    (config, point), rng = problem(rung), np.random.default_rng(0)
    setup = draw_setup(config, point, rng)
    model = Model(configured_unknowns(setup), vars(draw_truth(setup, config.errors, rng)))
    schedule = on_pairs(point.n_h, *np.triu_indices(point.n_h, 1), draw_schedule(point, rng))
    product = FisherProduct(model.factors, Weights(schedule, np.ones(5)))
    step = model.pull_back(factorise(setup, setup.nominal()))
    seconds = fastest(lambda: model.pull_back(product(model.push_forward(step))))
    ours = product_flops(point.n_h, point.n_q, point.n_p) / seconds
    zgemm = zgemm_rate(zgemm_size)
    print(
        f"One Fisher product: {seconds:.2f} s, {ours / 1e9:.0f} Gflop/s. zgemm at n = {zgemm_size}: "
        f"{zgemm / 1e9:.0f} Gflop/s. Share: {ours / zgemm:.0%}."
    )


def hard_cases(full: Rung, threads: int, with_offset: bool) -> None:
    print(HEADER, flush=True)
    plain = in_fresh_process(full, threads)[1]
    half = in_fresh_process(full.model_copy(update={"baseline_fraction": 0.5}), threads)[1]
    print(f"With half of the baselines, the solve takes {half / plain:.2f} times as long.", flush=True)
    if with_offset:
        print("With one pointing 4.5 degrees off:", flush=True)
        in_fresh_process(full, threads, offset_deg=4.5)


def ladder(rungs: Sequence[Rung], full: Rung, few_horns: Rung, threads: int) -> None:
    print(HEADER, flush=True)
    seconds = [in_fresh_process(rung, threads) for rung in (*rungs, full)]
    further = in_fresh_process(full, threads, settings=FURTHER)
    print(
        f"With beam widths and source power fitted, it takes {further[1] / seconds[-1][1]:.1f} times as long."
    )
    for variable in ("n_q", "n_p"):
        tenth = in_fresh_process(full.model_copy(update={variable: getattr(full, variable) // 10}), threads)
        print(
            f"Up to full size, ten times {variable} costs {sum(seconds[-1]) / sum(tenth):.1f} times the time."
        )
    # With few horns the cost that does not depend on n_q or n_p is small, which is the harder test.
    reference = in_fresh_process(few_horns, threads)
    for variable in ("n_q", "n_p"):
        larger = few_horns.model_copy(update={variable: 10 * getattr(few_horns, variable)})
        ratio = sum(in_fresh_process(larger, threads)) / sum(reference)
        print(f"With {few_horns.n_h} horns, ten times {variable} costs {ratio:.1f} times the time.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2, help="BLAS threads")
    parser.add_argument("--hard", action="store_true", help="only the hard full-size cases")
    parser.add_argument("--half", action="store_true", help="only compare all baselines with half of them")
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    arguments = parser.parse_args()
    threads = 1 if arguments.toy else arguments.threads
    config = load_config(overrides=TOY if arguments.toy else None)
    full = Rung(**config.target.model_dump())
    threadpool_limits(threads)
    if not (arguments.hard or arguments.half):
        few_horns = Rung(n_h=9, n_q=4, n_p=10) if arguments.toy else Rung(n_h=64, n_q=1000, n_p=1000)
        ladder(config.ladder.rungs, full, few_horns, threads)
        kernel_share(full, TOY_ZGEMM_SIZE if arguments.toy else ZGEMM_SIZE)
    hard_cases(full, threads, with_offset=arguments.hard or not arguments.half)


if __name__ == "__main__":
    main()
