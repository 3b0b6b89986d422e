"""Partly redundant arrays, calibrated with no options and with tolerances picked by hand.

    .venv/bin/python benchmarks/partly_redundant.py

The first array has 400 antennas: two hexagons of 61 among scattered ones, on flat ground, where baselines
often agree by chance. The second is the MWA's surveyed tiles, as pyuvdata ships them. Each has 4 samples near
150 MHz. A time is the least CPU time of a few runs of grouping, fitting and judging, without reading a file.
"""

import argparse
import time
from importlib.resources import files

import numpy as np
import pandas as pd
from astropy.coordinates import EarthLocation

from fringecal.files.radio.offline import offline_pyuvdata
from fringecal.redundant.calibration import calibrate
from fringecal.redundant.verdict import judge
from fringecal.study.radio.mixed_arrays import among_scattered, hexagon, observe_sources
from fringecal.study.radio.simulation import draw_gains

FREQUENCIES = 150e6 + 1e5 * np.arange(4)


def two_hexagons(side, antennas, rng):
    regular = np.vstack([hexagon(side) + centre for centre in ([96.4, 125.7], [-60.2, -41.3])])
    return among_scattered(regular, antennas, 200, rng)


def mwa():
    with offline_pyuvdata() as pyuvdata:
        table = pd.read_csv(files("pyuvdata.data") / "mwa_ant_pos.csv")
        site = EarthLocation.from_geodetic(116.670815, -26.703319, 0)
        tiles = table[table.names.str.match("Tile|Hex|LB")].drop_duplicates(["x", "y", "z"], keep=False)
        points = tiles[["x", "y", "z"]].to_numpy() + [x.value for x in site.geocentric]
        return pyuvdata.utils.ENU_from_ECEF(points, center_loc=site)


def measure(observation, tolerance, runs):
    seconds = []
    for _ in range(runs):
        began = time.process_time()
        result = calibrate(observation, tolerance)
        verdict = judge(result)
        seconds.append(time.process_time() - began)
    solution = result.solutions["ee"]
    print(
        f"  {'by hand' if tolerance else 'chosen':7} {result.groups.tolerance:5g} m: {min(seconds):5.2f} s, "
        f"chi2/dof {np.mean(solution.chi2_per_dof):.3f} at {np.median(solution.dof):g} dof, "
        f"{(~solution.flags).any(axis=(0, 1)).sum()} antennas, {solution.degeneracies.max()} degeneracies, "
        f"{solution.discordant.sum()} baselines dropped, {len(verdict.warnings)} warnings",
        flush=True,
    )
    return min(seconds)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tolerances", type=float, nargs="+", default=[0.1, 0.01], help="by hand, in m")
    parser.add_argument("--noise", type=float, default=0.05, help="over the visibilities' rms")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    if options.toy:
        arrays, runs = {"two hexagons": two_hexagons(3, 50, rng), "a third of the MWA": mwa()[::3]}, 1
    else:
        arrays, runs = {"two hexagons": two_hexagons(5, 400, rng), "MWA": mwa()}, options.runs
    for name, positions in arrays.items():
        print(f"{name}, {len(positions)} antennas")
        gains = np.tile(draw_gains((len(positions),), rng), (1, len(FREQUENCIES), 1))
        observation = observe_sources(positions, gains, FREQUENCIES, options.noise, rng)
        chosen, *by_hand = (measure(observation, t, runs) for t in (None, *options.tolerances))
        ratios = (
            f"{chosen / own:.2f} of that at {t:g} m"
            for t, own in zip(options.tolerances, by_hand, strict=True)
        )
        print(f"  the time with no options is {', and '.join(ratios)}")


if __name__ == "__main__":
    main()
