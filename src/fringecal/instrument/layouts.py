"""Where horns, detectors and sky directions lie. Every layout is (count, 2), x then y."""

import math
from typing import Literal

import numpy as np

from fringecal.arrays import Index, Real
from fringecal.polarimetry.jones import rotation

Outline = Literal["square", "round"]

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def _lattice(count: int, outline: Outline) -> Real:
    """The `count` points of a unit square lattice nearest its centre, row by row.

    The centre is a lattice point if ⌈√count⌉ is odd, and the middle of a cell if it is even.
    """
    side = math.ceil(math.sqrt(count))
    if outline == "round":
        side += 2 * (side // 8 + 1)  # a disc is 13% wider than the square of its area
    line = np.arange(side) - (side - 1) / 2
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    # Among points at one distance, opposite ones are taken together, which keeps the array centred.
    axis_angle = np.round(np.arctan2(points[:, 1], points[:, 0]) % np.pi, 9)
    nearest = np.lexsort((axis_angle, (points**2).sum(axis=1)))[:count]
    return points[np.sort(nearest)]


def horn_layout(count: int, outline: Outline, spacing: float, angle: float = 0.0) -> Real:
    """Horn positions in m, on a square lattice turned anticlockwise by `angle` rad.

    A square array whose count is no square number lacks some of its corner horns.
    QUBIC's full array is `horn_layout(400, "round", 0.014, π/4)`,
    which matches its layout file to 1 µm.
    """
    return spacing * _lattice(count, outline) @ rotation(angle).real


def detector_layout(count: int, focal_plane_width: float) -> Real:
    """Detector positions in m: the centres of the cells of a ⌈√count⌉² grid over the focal plane."""
    return _lattice(count, "square") * focal_plane_width / math.ceil(math.sqrt(count))


def direction_cosines(offsets: Real) -> Real:
    """From offsets in rad, whose length is the angle from the axis."""
    return offsets * np.sinc(np.linalg.norm(offsets, axis=1, keepdims=True) / np.pi)


def _disc(area_fraction: Real, azimuth: Real, radius: float) -> Real:
    distance = math.sin(radius) * np.sqrt(area_fraction)
    return distance[:, None] * np.stack([np.cos(azimuth), np.sin(azimuth)], axis=-1)


def independent_directions(count: int, radius: float, rng: np.random.Generator) -> Real:
    """Direction cosines drawn independently and uniformly within `radius` rad of the axis."""
    return _disc(rng.random(count), rng.uniform(0, 2 * np.pi, count), radius)


def stratified_directions(count: int, radius: float, rng: np.random.Generator) -> Real:
    """Direction cosines with the same uniform density that cannot bunch up.

    One falls at random in each of `count` rings of equal area, a golden angle on from the last.
    Ten independent ones now and then fall near one conic, which leaves the weak directions almost free. With
    9 horns, the rms of g over 40 simulations then scatters by 25%, and with the rings by 8%.
    """
    ring = np.arange(count)
    return _disc((ring + rng.random(count)) / count, ring * _GOLDEN_ANGLE + rng.uniform(0, 2 * np.pi), radius)


def sunflower_directions(count: int, radius: float) -> Real:
    """The same pattern with nothing left to chance: each lies in the middle of its ring."""
    ring = np.arange(count)
    return _disc((ring + 0.5) / count, ring * _GOLDEN_ANGLE, radius)


def disc_grid(radius: float, spacing: float) -> Real:
    """The points of a square grid through the origin that lie within `radius` of it."""
    line = np.arange(-int(radius / spacing), int(radius / spacing) + 1) * spacing
    square = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    return square[np.linalg.norm(square, axis=1) <= radius]


def centre_outwards(position: Real) -> Index:
    """The order of a layout's elements by their distance from its centre."""
    return np.argsort(((position - position.mean(axis=0)) ** 2).sum(axis=1).round(12), kind="stable")


def neighbour_distances(position: Real) -> Real:
    """From each element to its nearest; infinite if there is only one."""
    from scipy.spatial import KDTree  # takes a quarter of a second, which a study's jobs need not spend

    return KDTree(position).query(position, k=2)[0][:, 1]
