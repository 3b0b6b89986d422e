"""The synthesised beam of one self-calibration."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure

from fringecal.analysis.beam import STOKES, Calibration, beam_grid
from fringecal.instrument.layouts import centre_outwards
from fringecal.report.figures.style import PAGE


def central_detector(calibration: Calibration) -> int:
    """The one nearest the centre that has data in the first plane that has any."""
    order = centre_outwards(calibration.model.setup.instrument.detector_position)
    return int(order[calibration.seen[calibration.planes][0].any(axis=0)[order]][0])


def beam_maps(calibration: Calibration) -> Figure:
    """Each Stokes parameter in the channel where it is strongest, as a share of the strongest of all."""
    seen, detector = calibration.seen.copy(), np.array([central_detector(calibration)])
    seen[calibration.planes.start + 1 :] = False
    calibration, grid = (
        replace(calibration, seen=seen),
        beam_grid(calibration.model.unknowns.given.instrument),
    )
    # A square of pixels over the same disc, no finer than a page can show. σ is dear, and takes every other.
    line = np.linspace(-1, 1, int(np.clip(2 * np.sqrt(len(grid)), 81, 121)) | 1) * abs(grid).max()
    pixels = np.stack(np.meshgrid(line, line), axis=-1)
    inside = np.linalg.norm(pixels, axis=-1) <= line[-1]
    models, coarse = (calibration.model, calibration.nominal()), inside[::2, ::2]
    beam, nominal = (calibration.beam(model, pixels[inside], detector)[0, :, :, 0] for model in models)
    sigma, peak = calibration.sigma(pixels[::2, ::2][coarse], detector)[0, :, :, 0], abs(beam).max()

    figure = Figure(figsize=(PAGE, 5.6))
    panels, edge = figure.subplots(3, 3, sharex=True, sharey=True), np.degrees(line[-1])
    for number, (row, stokes) in enumerate(zip(panels, STOKES, strict=True)):
        own = int(abs(nominal[:, number]).max(axis=1).argmax()), number
        maps = {
            "|calibrated|": abs(beam[own]),
            "calibrated − nominal": beam[own] - nominal[own],
            "σ": sigma[own],
        }
        styles: tuple[dict[str, Any], ...] = (
            {"norm": LogNorm(1e-4, 1, clip=True)},
            {"norm": CenteredNorm(), "cmap": "RdBu_r"},
            {"cmap": "magma"},
        )
        for axes, (title, values), style in zip(row, maps.items(), styles, strict=True):
            known = coarse if title == "σ" else inside
            image = np.full(known.shape, np.nan)
            image[known] = values / peak
            shown = axes.imshow(image, origin="lower", extent=(-edge, edge, -edge, edge), **style)
            axes.set_title(f"{stokes}, channel {own[0]}: {title}", fontsize="small")
            if np.isfinite(values).any():
                figure.colorbar(shown, ax=axes, shrink=0.8)
            else:
                axes.text(0, 0, "not constrained", ha="center")
        row[0].set_ylabel("$n_y$ (deg)")
    for axes in panels[-1]:
        axes.set_xlabel("$n_x$ (deg)")
    return figure
