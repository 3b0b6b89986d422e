"""Reading a radio array's visibilities."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fringecal.arrays import Index
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.radio.formats import file_type, first_line, load
from fringecal.files.radio.geometry import local_positions, unify_phases, uvw_lengths
from fringecal.files.radio.offline import offline_pyuvdata
from fringecal.files.radio.times import Times, match_times
from fringecal.machine import memory_at_hand
from fringecal.redundant.baselines.groups import MAX_ANTENNAS
from fringecal.redundant.observation import RadioObservation

_BYTES_EACH = 60  # of memory, for each visibility of a file while it is read and fitted
_STORED_BYTES = 16  # that a visibility takes in a folder, with its flag and weight
# AIPS's numbers of xx, yy, xy and yx, and of rr, ll, rl and lr.
_LINEAR, _CIRCULAR = (-5, -6, -7, -8), (-1, -2, -3, -4)


@dataclass(frozen=True)
class Header:
    """What the file of gains takes over from the file of visibilities."""

    uv: Any  # pyuvdata's UVData, without the data
    times: Times


def _check_memory(path: FilePath, needed: int) -> None:
    if needed > memory_at_hand():
        raise InputError(
            f"{path} needs about {needed / 1e9:.3g} GB of memory, and this machine has "
            f"{memory_at_hand() / 1e9:.3g}; split it by time with pyuvdata"
        )


def _check_shapes(path: FilePath, owner: Any, names: str, *shape: int) -> None:
    for name in names.split():
        if (found := np.shape(getattr(owner, name))) != shape:
            raise InputError(
                f"{path}: {name} has shape {found}, and the header calls for {tuple(map(int, shape))}; "
                "write the file again"
            )


def _checked_times(path: FilePath, header: Any) -> Times:
    """The times of a header that is sound, and whose data fit in memory."""
    _check_shapes(path, header, "ant_1_array ant_2_array time_array integration_time", header.Nblts)
    _check_shapes(path, header, "freq_array channel_width", header.Nfreqs)
    _check_shapes(path, header, "polarization_array", header.Npols)
    _check_shapes(path, header.telescope, "antenna_positions", len(header.telescope.antenna_numbers), 3)
    antennas = np.union1d(header.ant_1_array, header.ant_2_array)
    if len(antennas) > MAX_ANTENNAS:
        raise InputError(f"{path} has {len(antennas)} antennas; select up to {MAX_ANTENNAS} with pyuvdata")
    for number in np.setdiff1d(antennas, header.telescope.antenna_numbers):
        raise InputError(f"{path}: antenna {number} has data but no position; add it to the header")
    if (header.ant_1_array == header.ant_2_array).all():
        raise InputError(f"{path} has no cross-correlations; use a file that keeps them")
    for name in ("time_array", "freq_array"):
        if not np.isfinite(getattr(header, name)).all():
            raise InputError(f"{path}: {name} holds a value that is not finite; correct the header")
    widths = abs(header.channel_width)  # negative where the channels descend
    for name, values in {"integration_time": header.integration_time, "channel_width": widths}.items():
        if not (values > 0).any():
            raise InputError(f"{path}: {name} is nowhere positive, and it sets the noise; correct the header")
    times, baselines = match_times(path, header), len(np.unique(header.baseline_array))
    sizes = [len(times.spans), baselines, int(header.Nfreqs), int(header.Npols)]
    _check_memory(path, _BYTES_EACH * math.prod(sizes))
    return times


def _polarisations(path: FilePath, uv: Any) -> tuple[dict[str, int], str]:
    """The place of each polarisation that can be used, and the feeds."""
    numbers, names = list(uv.polarization_array), uv.get_pols()
    for family in (_LINEAR, _CIRCULAR):
        feeds = "".join(names[numbers.index(number)][0] for number in family[:2] if number in numbers)
        if feeds:
            # A baseline listed backwards has its cross hands exchanged, so they count only as a pair.
            whole = set(family) <= set(numbers)
            used = [number for number in family[: 4 if whole else 2] if number in numbers]
            return {names[numbers.index(number)]: numbers.index(number) for number in used}, feeds
    raise InputError(
        f"{path} has {', '.join(names)}, and gains belong to feeds; use a file with xx, yy, rr or ll"
    )


def _ends(path: FilePath, uv: Any, antennas: Index, time: Index) -> tuple[Index, Index]:
    """Each row's two antennas, as indices."""
    i, j = np.searchsorted(antennas, uv.ant_1_array), np.searchsorted(antennas, uv.ant_2_array)
    keys = (time * len(antennas) + np.minimum(i, j)) * len(antennas) + np.maximum(i, j)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    for row in first[counts > 1]:
        centres = len(np.unique(uv.phase_center_id_array[keys == keys[row]]))
        mend = "select one phase centre" if centres > 1 else "keep one of each"
        raise InputError(
            f"{path}: baseline {uv.ant_1_array[row]}-{uv.ant_2_array[row]} stands twice at JD "
            f"{uv.time_array[row]:.6f}; {mend} with pyuvdata"
        )
    return i, j


def _arrange(path: FilePath, uv: Any, time: Index, pyuvdata: Any) -> RadioObservation:
    """Rows in any order and direction, some perhaps missing, as full arrays over pairs i < j."""
    places, feeds = _polarisations(path, uv)
    antennas = np.union1d(uv.ant_1_array, uv.ant_2_array)
    i, j = _ends(path, uv, antennas, time)
    uvw = uv.uvw_array.copy()
    try:
        positions, notes = local_positions(uv, antennas, pyuvdata), unify_phases(uv, time)
    except Exception as error:  # pyuvdata's checks raise many kinds
        raise InputError(
            f"{path}: pyuvdata refuses its site, positions or phase centres ({first_line(error)}); "
            "correct them"
        ) from None
    auto, rows = np.flatnonzero(i == j), np.flatnonzero(i != j)
    keys, baseline = np.unique(
        (np.minimum(i, j) * len(antennas) + np.maximum(i, j))[rows], return_inverse=True
    )
    shape, backwards = (time.max() + 1, len(uv.freq_array)), (i > j)[rows]
    uv.data_array[uv.flag_array] = np.nan
    cross, samples, power = {}, {}, {}
    for pol, place in places.items():
        source = np.where(backwards, places[pol[::-1]], place)
        values = uv.data_array[rows, :, source]
        values[backwards] = values[backwards].conj()
        cross[pol] = np.full((*shape, len(keys)), np.nan, values.dtype)
        cross[pol][time[rows], :, baseline] = values
        samples[pol] = np.zeros(cross[pol].shape, values.real.dtype)
        samples[pol][time[rows], :, baseline] = (
            uv.nsample_array[rows, :, source] * uv.integration_time[rows, None] * abs(uv.channel_width)
        )
    for feed in feeds:
        power[feed] = np.full((*shape, len(antennas)), np.nan)
        power[feed][time[auto], :, i[auto]] = abs(uv.data_array[auto, :, places[2 * feed]])
    pairs = np.column_stack(np.divmod(keys, len(antennas)))
    expected = np.linalg.norm(positions[pairs[:, 1]] - positions[pairs[:, 0]], axis=1)
    lengths = uvw_lengths(uvw[rows], baseline, expected)
    if np.isnan(lengths).all():
        notes.append("the file has no uvw, so the antenna positions could not be checked against them")
    return RadioObservation(
        str(path),
        antennas,
        positions,
        pairs,
        uv.freq_array,
        feeds,
        cross,
        power,
        samples,
        lengths,
        notes=tuple(notes),
    )


def read_visibilities(path: FilePath) -> tuple[RadioObservation, Header]:
    with offline_pyuvdata() as pyuvdata:
        kind = file_type(path)
        if Path(path).is_dir():  # pyuvdata cannot list the rows of these formats without reading the data
            stored = sum(part.stat().st_size for part in Path(path).iterdir())
            _check_memory(path, stored * _BYTES_EACH // _STORED_BYTES)
        else:
            _checked_times(path, load(path, kind, read_data=False))
        uv = load(path, kind, read_data=True)
        times = _checked_times(path, uv)
        _check_shapes(path, uv, "data_array flag_array nsample_array", uv.Nblts, uv.Nfreqs, uv.Npols)
        _check_shapes(path, uv, "uvw_array", uv.Nblts, 3)
        return _arrange(path, uv, times.of_row, pyuvdata), Header(uv.copy(metadata_only=True), times)
