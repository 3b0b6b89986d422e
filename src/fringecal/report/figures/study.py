"""The figures of the paper's study, by the names of their files."""

from collections.abc import Mapping

import xarray as xr
from matplotlib.figure import Figure

from fringecal.config import Config
from fringecal.report.figures.images import image_scatter
from fringecal.report.figures.leakage import leakage_spectra
from fringecal.report.figures.sweeps import all_sweeps, plate_residual


def study_figure(name: str, config: Config, results: Mapping[str, xr.Dataset]) -> Figure:
    """The two optional figures are imported only when they are drawn, since they bring in the solver."""
    match name:
        case "fig1":
            return image_scatter(config, results["study"])
        case "fig2":
            return plate_residual(config, results["study"], results["scaling"], "baseline_fraction")
        case "fig3":
            return plate_residual(config, results["study"], results["scaling"], "t_b")
        case "fig4":
            return leakage_spectra(config, results["leakage"])
        case "sweeps":
            return all_sweeps(config, results["scaling"])
        case "ladder":
            from fringecal.report.figures.ladder import extrapolation_test

            return extrapolation_test(config, results["scaling"], results["ladder"])
        case "floors":
            from fringecal.analysis.floors import summarise_floors
            from fringecal.report.figures.floors import floors_against_time

            return floors_against_time(config, summarise_floors(results["floors"], results["leakage"]))
    raise KeyError(name)
