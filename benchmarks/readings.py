"""Time and memory of `fringecal solve` on files of readings, and its passes beside `zgemm`.

Every datum is generated, with its noise, from an instrument drawn from the `lab` tolerances.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
import yaml
from full_size import TOY_ZGEMM_SIZE, ZGEMM_SIZE, fastest, zgemm_rate
from stored import TOY, run, solve

from fringecal import open_observation
from fringecal.config.tolerances import TolerancesConfig
from fringecal.data.readings.stored import response_of, stored
from fringecal.data.readings.weighing import reweighed
from fringecal.files.results.solutions import open_calibration
from fringecal.instrument.qubic import qubic_detectors, qubic_horns
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.model import Model

FULL = {
    "horn_positions_m": qubic_horns("full").tolist(),
    "detector_positions_m": qubic_detectors("full").tolist(),
}
CASES = {
    "halves": ({}, {"data": "halves", "readings": 20_000}, {}),
    "cycle": ({}, {"data": "cycle", "readings": 20_000}, {}),
    "long": ({}, {"data": "halves", "readings": 200_000}, {}),
    "full": (FULL, {"data": "halves", "readings": 10_000, "source_distance_m": 58.9}, {"n_p": 100}),
    "toy": (TOY, {"data": "halves", "readings": 2016}, {"n_p": 12}),
}


def pulls(folder: Path) -> str:
    fitted, true = (xr.load_dataset(folder / name).sel(plane="x") for name in ("s.nc", "t.nc"))
    names = ("alpha_re", "horn_position", "pointing_direction", "switch_leak_re", "compression")
    squares = {name: ((fitted[name] - true[name]) / fitted[f"{name}_sigma"]) ** 2 for name in names}
    return ", ".join(f"{name} {float(square.mean()) ** 0.5:.2f}" for name, square in squares.items())


def shares(folder: Path, zgemm_size: int) -> str:
    """Only the operations of the matrix products are counted, but the time is that of the whole pass."""
    readings, values = open_observation(folder / "o.nc"), open_calibration(folder / "s.nc").model.values
    unknowns = configured_unknowns(readings.setup, None, TolerancesConfig(preset="lab"), of_readings=True)
    data, model, _ = reweighed(stored(readings, 1e-3, False), Model(unknowns, values), 1, is_first=True)
    quick, change = (
        response_of(model, data.weights).roughly(),
        model.effects(unknowns.step({"alpha": np.full(values["alpha"].shape, 1e-6)})),
    )
    passes = {
        "χ² and gradient": (3, data.response(model), lambda: data.compare(model)),
        "Fisher product": (4, quick, lambda: quick.normal(change, None, "both", "both")),
    }
    rate, parts = zgemm_rate(zgemm_size), []
    for name, (products, response, work) in passes.items():
        seconds, modes = fastest(work, 2), response.optics.combiner.shape[3]
        operations = products * 8 * len(data.weights.patterns) * response.optics.combiner.size
        parts.append(f"{name}: {modes} modes, {seconds:.2f} s, {operations / seconds / rate:.0%}")
    return f"zgemm {rate / 1e9:.0f} Gflop/s. " + ". ".join(parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["halves", "cycle", "full"], help=", ".join(CASES))
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    arguments = parser.parse_args()
    cases, zgemm_size = (["toy"], TOY_ZGEMM_SIZE) if arguments.toy else (arguments.cases, ZGEMM_SIZE)
    print(f"{'':34}file (GB)  read (s)  solve (s)  peak (GB)")
    for case in cases:
        instrument, observing, base = CASES[case]
        config = {"instrument": {"preset": "laboratory"} | instrument, "observing": observing, "base": base}
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "c.yaml").write_text(yaml.safe_dump(config))
            run(folder, "simulate", "--config", "c.yaml", "--out", "o.nc", "--truth", "t.nc", "--float32")
            solve(folder, f"{case}, {observing['readings']:,} readings")
            print(f"    rms pulls: {pulls(folder)}\n    {shares(folder, zgemm_size)}", flush=True)
