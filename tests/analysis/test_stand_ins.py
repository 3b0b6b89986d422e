"""The few detectors that stand in for all."""

from dataclasses import replace

import numpy as np
import pytest

from fringecal import load_config
from fringecal.analysis.stand_ins import representatives
from fringecal.simulation.systematics import design_setup


@pytest.mark.parametrize("preset", ["laboratory", "full"])
@pytest.mark.parametrize("count", [4, 12])
def test_rounding_does_not_choose_the_detectors(preset, count):
    config = load_config(overrides={"instrument": {"preset": preset}})
    instrument, rng = design_setup(config, config.base).instrument, np.random.default_rng(0)
    position, chosen = instrument.detector_position, representatives(instrument, count).tolist()
    for _ in range(10):
        shaken = replace(
            instrument, detector_position=position * (1 + 1e-15 * rng.normal(size=position.shape))
        )
        assert representatives(shaken, count).tolist() == chosen
