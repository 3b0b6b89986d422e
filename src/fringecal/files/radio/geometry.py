"""Where a file of visibilities puts its antennas, and the conventions of its phases."""

from typing import Any

import numpy as np

from fringecal.arrays import Index, Real

_GREATEST_HEIGHT_M = (
    5e4  # above or below the site. Tables put an antenna without a place at the Earth's centre
)
_UVW_SLACK_M = 1.0  # pyuvdata's


def local_positions(uv: Any, antennas: Index, pyuvdata: Any) -> Real:
    """(antenna, 3) east, north and up in m, and NaN for an antenna that has no place on the ground."""
    listed, site = np.asarray(uv.telescope.antenna_numbers), uv.telescope.location
    order = np.argsort(listed)
    centre = np.array([coordinate.to_value("m") for coordinate in (site.x, site.y, site.z)])
    points = centre + uv.telescope.antenna_positions[order[np.searchsorted(listed[order], antennas)]]
    placed = abs(np.linalg.norm(points, axis=1) - np.linalg.norm(centre)) < _GREATEST_HEIGHT_M
    positions = np.full(points.shape, np.nan)
    if placed.any():
        positions[placed] = pyuvdata.utils.ENU_from_ECEF(points[placed], center_loc=site)
    return positions


def uvw_lengths(uvw: Real, baseline: Index, expected: Real) -> Real:
    """For each baseline, the length among its rows' that is farthest from `expected`. Zero means unset."""
    lengths = np.linalg.norm(uvw, axis=1)
    rows = np.flatnonzero(lengths > 0)
    rows = rows[np.argsort(-abs(lengths - expected[baseline])[rows])]
    found, first = np.unique(baseline[rows], return_index=True)
    farthest = np.full(len(expected), np.nan)
    farthest[found] = lengths[rows[first]]
    return farthest


def _has_reversed_uvw(uv: Any) -> bool:
    expected = uv.copy(metadata_only=True)
    expected.set_uvws_from_antenna_positions()
    same, opposite = (np.allclose(s * expected.uvw_array, uv.uvw_array, atol=_UVW_SLACK_M) for s in (1, -1))
    return opposite and not same


def unify_phases(uv: Any, time: Index) -> list[str]:
    """Change the data so that equal baselines agree, in pyuvdata's sign convention. Returns notes of it."""
    notes = []
    if _has_reversed_uvw(uv):
        uv.uvw_array, uv.data_array = -uv.uvw_array, uv.data_array.conj()
        notes.append(
            "the uvw point against the positions, so the data are conjugated, as pyuvdata reads them"
        )
    centres, centre = np.unique(uv.phase_center_id_array, return_inverse=True)
    if len(np.unique(time * len(centres) + centre)) > time.max() + 1:
        names = ", ".join(str(uv.phase_center_catalog[number]["cat_name"]) for number in centres)
        uv.unproject_phase()
        notes.append(f"baselines of one time have different phase centres ({names}), which the fit undoes")
    return notes
