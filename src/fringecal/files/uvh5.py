"""Reading a radio array's visibilities."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from fringecal.arrays import Index
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.offline import offline_pyuvdata
from fringecal.redundant.baselines.groups import MAX_ANTENNAS
from fringecal.redundant.observation import RadioObservation

_BYTES_EACH = 60  # of memory, for each visibility of a file while it is read and fitted
# AIPS's numbers of xx, yy, xy and yx, and of rr, ll, rl and lr.
_LINEAR, _CIRCULAR = (-5, -6, -7, -8), (-1, -2, -3, -4)


def memory_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _load(path: FilePath, pyuvdata: Any, read_data: bool) -> Any:
    """pyuvdata's own checks are skipped: they refuse a whole file for one bad autocorrelation or uvw."""
    try:
        return pyuvdata.UVData.from_file(
            os.fspath(path),
            file_type="uvh5",
            read_data=read_data,
            run_check=False,
            run_check_acceptability=False,
            background_lsts=False,
            fix_old_proj=False,
        )
    except Exception as error:  # h5py and pyuvdata raise many kinds for a damaged or foreign file
        reason = str(error).partition("\n")[0][:160]
        raise InputError(
            f"{path}: cannot be read as UVH5 ({reason}); copy it again, or convert it with pyuvdata"
        ) from None


def _check_shapes(path: FilePath, owner: Any, names: str, *shape: int) -> None:
    for name in names.split():
        if (found := np.shape(getattr(owner, name))) != shape:
            raise InputError(
                f"{path}: {name} has shape {found}, and the header calls for {tuple(map(int, shape))}; "
                "write the file again"
            )


def _check_header(path: FilePath, header: Any) -> None:
    _check_shapes(path, header, "ant_1_array ant_2_array time_array integration_time", header.Nblts)
    _check_shapes(path, header, "freq_array channel_width", header.Nfreqs)
    _check_shapes(path, header, "polarization_array", header.Npols)
    _check_shapes(path, header.telescope, "antenna_positions", len(header.telescope.antenna_numbers), 3)
    antennas = np.union1d(header.ant_1_array, header.ant_2_array)
    if len(antennas) > MAX_ANTENNAS:
        raise InputError(f"{path} has {len(antennas)} antennas; select up to {MAX_ANTENNAS} with pyuvdata")
    for number in np.setdiff1d(antennas, header.telescope.antenna_numbers):
        raise InputError(f"{path}: antenna {number} has data but no position; add it to the header")
    autos = header.ant_1_array == header.ant_2_array
    if autos.all() or not autos.any():
        lacking = "cross-correlations" if autos.all() else "autocorrelations, which give the noise"
        raise InputError(f"{path} has no {lacking}; use a file that keeps them")
    for name in ("time_array", "freq_array"):
        if not np.isfinite(getattr(header, name)).all():
            raise InputError(f"{path}: {name} holds a value that is not finite; correct the header")
    widths = abs(header.channel_width)  # negative where the channels descend
    for name, values in {"integration_time": header.integration_time, "channel_width": widths}.items():
        if not (values > 0).any():
            raise InputError(f"{path}: {name} is nowhere positive, and it sets the noise; correct the header")
    times, baselines = len(np.unique(header.time_array)), len(np.unique(header.baseline_array))
    needed = _BYTES_EACH * math.prod([times, baselines, int(header.Nfreqs), int(header.Npols)])
    if needed > memory_bytes():
        raise InputError(
            f"{path} needs about {needed / 1e9:.3g} GB of memory, and this machine has "
            f"{memory_bytes() / 1e9:.3g}; split it by time with pyuvdata"
        )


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


def _rows(path: FilePath, uv: Any, antennas: Index) -> tuple[Index, Index, Index]:
    """Each row's time and its two antennas, as indices."""
    time = np.unique(uv.time_array, return_inverse=True)[1]
    i, j = np.searchsorted(antennas, uv.ant_1_array), np.searchsorted(antennas, uv.ant_2_array)
    keys = (time * len(antennas) + np.minimum(i, j)) * len(antennas) + np.maximum(i, j)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    for row in first[counts > 1]:
        raise InputError(
            f"{path}: baseline {uv.ant_1_array[row]}-{uv.ant_2_array[row]} stands twice at JD "
            f"{uv.time_array[row]:.6f}; keep one of each with pyuvdata"
        )
    return time, i, j


def _arrange(path: FilePath, uv: Any) -> RadioObservation:
    """Rows in any order and direction, some perhaps missing, as full arrays over pairs i < j."""
    places, feeds = _polarisations(path, uv)
    antennas = np.union1d(uv.ant_1_array, uv.ant_2_array)
    time, i, j = _rows(path, uv, antennas)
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
    listed = np.asarray(uv.telescope.antenna_numbers)
    order = np.argsort(listed)
    positions = uv.telescope.get_enu_antpos()[order[np.searchsorted(listed[order], antennas)]]
    pairs = np.column_stack(np.divmod(keys, len(antennas)))
    return RadioObservation(
        str(path), antennas, positions, pairs, uv.freq_array, feeds, cross, power, samples
    )


def read_uvh5(path: FilePath) -> tuple[RadioObservation, Any]:
    """The observation, and pyuvdata's header of it, from which the file of gains takes its own."""
    if not Path(path).is_file():
        cause = "is not a file" if Path(path).exists() else "does not exist"
        raise InputError(f"{path} {cause}; name a UVH5 file")
    with offline_pyuvdata() as pyuvdata:
        _check_header(path, _load(path, pyuvdata, read_data=False))
        uv = _load(path, pyuvdata, read_data=True)
        _check_shapes(path, uv, "data_array flag_array nsample_array", uv.Nblts, uv.Nfreqs, uv.Npols)
        return _arrange(path, uv), uv.copy(metadata_only=True)
