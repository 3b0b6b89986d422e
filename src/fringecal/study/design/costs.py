"""How much time and memory a job will take, and what to ask a cluster for.

The constants describe one core of the machine in docs/performance.md. benchmarks/estimates.py checks them.
"""

import math
from dataclasses import dataclass

from fringecal.config import Config, GridPoint
from fringecal.instrument.counts import data_count, direct_size
from fringecal.instrument.modulation import SCHEMES
from fringecal.simulation.observing import is_stored
from fringecal.simulation.patterns import reading_count
from fringecal.simulation.systematics import configured_modulation

START_SECONDS = 0.8  # of any job, to start Python, import the library and write its file
_EXACT_UP_TO = 10_000_000  # the direct size up to which the solver finds exact uncertainties
_WITH_TOLERANCES = 20  # times the paper's fit; it and the cost of readings are from 64 horns, and are rough
_WRAPPERS_MB = 400  # on a cluster two Snakemake processes wait around each job


@dataclass(frozen=True)
class Cost:
    """Of one realisation, or of a job that is not cut into realisations. `megabytes` is the peak."""

    seconds: float
    megabytes: float
    solves: int = 0
    kept_megabytes: float = 0  # held until the job ends


SPECTRA_COST = Cost(seconds=8, megabytes=400)


def _readings_cost(config: Config, point: GridPoint) -> Cost:
    """Whichever is less: a dozen whole Fisher matrices, or conjugate gradients."""
    count = reading_count(config.observing, point, len(configured_modulation(config.observing).weight))
    detectors = point.n_q * len(range(2)[config.instrument.read_planes])
    dense = (
        1
        + 12 * detectors * (13 * point.n_h) ** 2 * (8e-9 * point.n_p + 4e-11 * count)
        + 2e-5 * count * detectors
    )
    return Cost(min(dense, 30 + 5e-7 * count * detectors * point.n_h), 600 + 2.5e-4 * count * detectors, 1)


def solve_cost(config: Config, point: GridPoint) -> Cost:
    if config.observing.data != "fringes":
        return _readings_cost(config, point)
    n_h, n_q, n_p = point.n_h, point.n_q, point.n_p
    direct, product = direct_size(n_h, n_q, n_p), n_h**2 * (n_q + n_p)
    if config.solver.method == "direct" or direct <= _EXACT_UP_TO:
        seconds, megabytes = 0.04 + 2.2e-7 * direct + 4.5e-7 * n_h**3, 120 + 1.3e-4 * direct
    else:
        seconds = 1 + 2.4e-7 * product * (1 if point.baseline_fraction == 1 else 1.8)
        megabytes = 250 + 3e-4 * n_h * (10 * n_h + 2 * n_p) + 2e-6 * product
    seconds *= 1 if config.tolerances.is_papers else _WITH_TOLERANCES
    stored = data_count(n_h, n_q, n_p) if is_stored(config, point) else 0
    images = 18 * n_q * n_p * 3 * 8e-6 if point == config.base else 0
    return Cost(seconds + 6.5e-8 * stored, megabytes + 2.4e-5 * stored, 1, images)


def schemes_cost(config: Config, point: GridPoint) -> Cost:
    """Each scheme is solved directly, on stored fringes."""
    direct = config.changed(solver={"method": "direct"}, observing={"data": "fringes"})
    one, stored = solve_cost(direct, point), data_count(point.n_h, point.n_q, point.n_p)
    return Cost(len(SCHEMES) * (one.seconds + 6.5e-8 * stored), one.megabytes + 2.4e-5 * stored, len(SCHEMES))


def uncalibrated_cost(config: Config, point: GridPoint) -> Cost:
    """The beams are compared in a number of directions that grows as the array's area."""
    pairs = point.n_h * point.n_q
    # A face takes up to 9 samples and a band about 30. For more than 64 detectors, 16 stand in.
    samples = 9**config.instrument.integrate_detector_area * 30**config.instrument.integrate_bandwidth
    beams = samples * (point.n_q if point.n_q <= 64 else 16)
    seconds = 0.12 + 2.7e-8 * point.n_h**2 * beams * config.leakage.sky_samples_per_fringe**2
    return Cost(seconds, 170 + 2e-4 * pairs)


def arrays_cost(config: Config) -> Cost:
    """A Jones fit takes a time that grows as the cube of the antennas, and memory as their square."""
    sides, count = config.redundant.sides, config.redundant.realisations
    seconds = 10 + 4e-7 * count * sum(side**6 for side in sides)
    return Cost(seconds, 400 + 0.01 * max(sides) ** 4, solves=3 * count * len(sides))


def job_seconds(cost: Cost, count: int = 1) -> float:
    return START_SECONDS + count * cost.seconds


def memory_request_mb(cost: Cost, count: int, attempt: int) -> int:
    """Half as much again as the estimate, and doubled at each retry."""
    needed = 1.5 * (cost.megabytes + count * cost.kept_megabytes) + _WRAPPERS_MB
    return 100 * math.ceil(needed / 100) * 2 ** (attempt - 1)


def time_request_minutes(cost: Cost, count: int, attempt: int) -> int:
    """Four times the estimate on one core and five minutes to start, doubled at each retry."""
    return math.ceil(5 + 4 * job_seconds(cost, count) / 60) * 2 ** (attempt - 1)


def thread_request(cost: Cost, attempt: int) -> int:
    """BLAS threads pay only in long solves. Those get twice as many at each retry."""
    if cost.seconds < 10:
        return 1
    return (2 if cost.seconds < 60 else 4) * 2 ** (attempt - 1)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"
