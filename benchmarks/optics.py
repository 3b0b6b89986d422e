"""How honest the focal length's and the source's σ are: the figures of docs/optics.md."""

import argparse
import sys
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import fringe_files
import laboratory

import fringecal
from fringecal.config import SolverConfig

# The number of files, the tolerances of the fit, and what the files are like.
FILES = {
    "noise 0.1": (100, "paper", {}),
    "noise 1": (50, "paper", {"noise": 1.0}),
    "horns off by 0.1 mm": (50, "paper", {"horn_error": 1e-4}),
    "the same under lab": (30, "lab", {"horn_error": 1e-4}),
}


def report(name, found):
    pulls = np.array([pulls for status, pulls in found if status == "converged"])
    rms = np.sqrt(np.mean(pulls**2, axis=0)).round(2) if len(pulls) else None
    print(f"{name}: {dict(Counter(str(status) for status, _ in found))}, rms pulls {rms}", flush=True)


def files(is_toy):
    """The pulls are those of the focal length and of the source's x and y."""
    with tempfile.TemporaryDirectory() as folder:
        for name, (count, tolerances, changes) in FILES.items():
            found, rng = [], np.random.default_rng(1)
            for _ in range(1 if is_toy else count):
                truth = {"focal_length": rng.uniform(0.26, 0.35), "source": rng.uniform(-1.8, 1.8, 2)}
                path = fringe_files.write(
                    Path(folder, "a.fits"), fringe_files.images(rng, **truth, **changes)
                )
                solution = fringecal.solve(fringecal.open_observation(path), tolerances=tolerances)
                pulls = fringe_files.pulls(solution, truth["focal_length"], [truth["source"]])
                found.append((solution.status, pulls))
            report(name, found)


def observations(is_toy):
    """The pulls are those of the focal length, and for a free α also of the focal plane's offset."""
    config, free, tied = laboratory.config_of(base={"n_h": 9, "n_p": 12}), [], []
    for seed in range(1 if is_toy else 20):
        observation = laboratory.observed(config, seed)[0]
        instrument = replace(observation.setup.instrument, focal_length=0.31)
        observation = replace(observation, setup=replace(observation.setup, instrument=instrument))
        for found, fit_optics in ((free, False), (tied, True)):
            solution = fringecal.solve(observation, SolverConfig(fit_optics=fit_optics))
            optics, pulls = solution.optics, [(solution.focal_length - 0.3) / solution.focal_length_sigma]
            if not fit_optics:
                pulls += list(optics["focal_plane_offset"] / optics["focal_plane_offset_sigma"])
            found.append((solution.status, pulls))
    report("a free α", free)
    report("the optics", tied)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["files", "observations"], help="by default both")
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    arguments = parser.parse_args()
    for part in (files, observations):
        if arguments.part in (None, part.__name__):
            part(arguments.toy)
