"""The target instrument's errors without self-calibration.

For Δ, 16 detectors stand in for more than 64. In the 40 instruments of the paper's target that changes each ε
by 4e-4 and each ρ by 8e-6 (rms), and the rms of ε by 0.6%, against a sampling error of 11%. With few horns,
or on the coarser sky grid of `make quick`, one ε can change by 2e-3.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from fringecal.config import Config
from fringecal.simulation.systematics import draw_setup, draw_tolerated, draw_truth
from fringecal.study.design.grid import derive_seed, target_point, with_layout
from fringecal.study.monte_carlo.realisations import compare_nominal
from fringecal.study.monte_carlo.records import tabulate
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.model import Model


def uncalibrated_target(config: Config, numbers: Iterable[int]) -> xr.Dataset:
    """`before` and `leakage_before` for instruments of the target's size. These need no solve."""
    point, physics = target_point(config, config.base.t_b), with_layout(config, config.target.horn_layout)
    records = {}
    for number in numbers:
        seed = derive_seed(config.seed, "target", number)
        rng = np.random.default_rng(seed)
        setup = draw_setup(physics, point, rng)
        unknowns = configured_unknowns(setup, tolerances=config.tolerances)
        truth = Model(unknowns, draw_tolerated(unknowns, vars(draw_truth(setup, config.errors, rng)), rng))
        records[number] = compare_nominal(config, truth) | {"seed": seed}
    return tabulate(records).dataset()
