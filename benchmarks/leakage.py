"""The figures of docs/leakage.md, as the r that is mimicked at l = 80.

uncalibrated: the mean over instruments with Table 1's errors, with a spinning plate and with seven steps.
calibrated: what fits really leave, against the truth, beside what they expect to leave.
time: of `fringecal leakage` for QUBIC's two sizes, with made-up draws of the errors in place of a fit.
"""

import argparse
import resource
import time

import numpy as np

import fringecal
from fringecal.analysis.beam import Calibration
from fringecal.analysis.calibrated_leakage import leakage_between
from fringecal.analysis.demodulation import demodulations
from fringecal.analysis.multipoles import Multipoles
from fringecal.analysis.spectra import SOURCES, cmb_spectra
from fringecal.arrays import ratio
from fringecal.files.results.leakage import PIVOT, leakage_dataset
from fringecal.simulation.observing import draw_campaign
from fringecal.solver.uncertainty.draws import DRAWS, ErrorDraws

SEVEN = {"plate_steps_deg": list(range(0, 91, 15))}
DETECTORS = [[0.012 * (q % 3) - 0.012, 0.015 * (q // 3) - 0.0075] for q in range(6)]
LABORATORY = {"instrument": {"preset": "laboratory", "detector_positions_m": DETECTORS}}
LABORATORY |= {"base": {"n_h": 16, "n_q": 6}}
FITS = {
    "Table 1, one plane, one linear source": {
        "instrument": {"planes": "x"},
        "observing": SEVEN | {"scheme": "linear"},
        "base": {"n_q": 4},
    },
    "laboratory, one source angle": LABORATORY,
    "laboratory, three source angles": LABORATORY | {"observing": {"source_angles_deg": [0, 45, 90]}},
}
PRESETS = {name: {"preset": name} for name in ("demonstrator", "full")}


def drawn(settings, seed):
    config, rng = fringecal.load_config(overrides=settings), np.random.default_rng(seed)
    return config, draw_campaign(config, config.base, rng), rng


def actual_r(config, calibration, truth, model):
    """(way, source), with the size of each part."""
    given = truth.unknowns.given
    sky = Multipoles(given.instrument, calibration.seen, 100)
    spectra = cmb_spectra(config.cosmology, config.leakage.l_max).sel(l=sky.l)
    cl = np.array([spectra[name] for name in SOURCES.values()])
    found = leakage_between(calibration, truth, model, sky, demodulations(given.modulation), cl)
    return abs(found.spectra[:, 1] / spectra.cl_bb_tensor.values)[..., PIVOT - sky.l[0]]


def show(title, values):
    """values: (instrument, way, source)."""
    mean, error = np.mean(values, axis=0), np.std(values, axis=0, ddof=1) / len(values) ** 0.5
    for way, name in enumerate(("Eq. 35", "with 2θ")):
        parts = (f"{s} {mean[way, k]:.2g} ± {error[way, k]:.1g}" for k, s in enumerate("TEB"))
        print(f"  {title}, {name}: {', '.join(parts)}")


def uncalibrated(count, n_h):
    for title, observing in (("spinning", {}), ("seven steps", SEVEN)):
        values = []
        for seed in range(count):
            config, campaign, _ = drawn({"base": {"n_h": n_h, "n_q": 4}, "observing": observing}, seed)
            truth = campaign.true_model()
            calibration = Calibration(truth, np.ones(campaign.truth.alpha.shape, bool), None)
            values.append(actual_r(config, calibration, truth, calibration.nominal()))
        show(title, values)


def calibrated(count, titles):
    for title in titles:
        rows = []
        for seed in range(count):
            config, campaign, rng = drawn(FITS[title], seed)
            solution = fringecal.solve(campaign.observe(rng))
            if solution.converged:
                calibration, truth = Calibration.of(solution), campaign.true_model()
                at = fringecal.leakage(solution).sel(l=PIVOT)
                models = calibration.nominal(), solution.model
                actual = [actual_r(config, calibration, truth, model) for model in models]
                rows.append([*actual, abs(at.delta_cl_bb_expected / at.cl_bb_tensor).values])
        print(f"{title}: {len(rows)} of {count} converged")
        before, after, expected = np.swapaxes(rows, 0, 1)
        for name, values in (("before", before), ("after", after), ("expected", expected)):
            show(name, values)
        show("after / expected", ratio(after, expected))
        print(f"  medians from T with Eq. 35: {np.median(rows, axis=0)[:, 0, 0]}")


def timed(instruments):
    for name, instrument in instruments.items():
        settings = {"instrument": instrument | {"integrate_detector_area": True}, "observing": SEVEN}
        config, campaign, rng = drawn(settings, 0)
        truth, shape = campaign.true_model(), campaign.truth.alpha.shape
        steps = {"alpha": rng.normal(0, 1e-3, (DRAWS, *shape[:2], 1)) + 0j}
        gain, scatter = np.zeros((DRAWS, 2, 1, shape[2])), np.full(shape, 1e-3)
        draws = ErrorDraws(steps, gain, scatter, np.full(DRAWS, 1 / DRAWS), np.full(DRAWS, 1e-3))
        cmb_spectra.cache_clear()
        start = time.process_time()
        leakage_dataset(Calibration(truth, np.ones(shape, bool), draws), config)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{name}, two planes: {time.process_time() - start:.1f} s, {peak:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "part", nargs="?", choices=["time", "uncalibrated", "calibrated"], help="by default all"
    )
    parser.add_argument("--instruments", type=int, default=20)
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    arguments = parser.parse_args()
    count = 2 if arguments.toy else arguments.instruments
    if arguments.part in (None, "time"):  # first, so that the peak of memory is its own
        timed({"9 horns": {}} if arguments.toy else PRESETS)
    if arguments.part in (None, "uncalibrated"):
        uncalibrated(count, 9 if arguments.toy else 64)
    if arguments.part in (None, "calibrated"):
        calibrated(count, list(FITS)[:1] if arguments.toy else FITS)
