"""Writing a radio array's gains, as CalH5 or calfits, so that pyuvdata applies them to the right rows."""

from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fringecal import __version__
from fringecal.arrays import Index
from fringecal.errors import InputError, one_line
from fringecal.files.atomic import FilePath, replacing
from fringecal.files.netcdf.hdf5 import WITHOUT_LOCKS
from fringecal.files.provenance import commit
from fringecal.files.radio.formats import NO_LOCKS, first_line
from fringecal.files.radio.offline import offline_pyuvdata
from fringecal.files.radio.times import TOLERANCE_DAYS, Times
from fringecal.files.radio.visibilities import Header
from fringecal.redundant.observation import JONES, RadioCalibration, RadioObservation

FORMAT_VERSION = 1
_FITS_SUFFIXES = (".calfits", ".fits")
_FITS_KEYWORDS = {
    "format_version": "FVERSION",
    "commit": "COMMIT",
    "tolerance_m": "TOLER_M",
    "x_orientation_guessed": "XGUESSED",
}
_FITS_NAME_LENGTH = 8


@dataclass(frozen=True)
class GainFile:
    """A file of gains before the fit. It is made then, to show early what it cannot hold."""

    path: FilePath
    gains: Any  # pyuvdata's UVCal, all flagged
    time_order: Index
    orientation_guessed: bool
    notes: list[str]


def _is_fits(path: FilePath) -> bool:
    return Path(path).suffix.lower() in _FITS_SUFFIXES


def _refuse_fits(path: FilePath, what: str) -> InputError:
    return InputError(f"{path}: calfits cannot hold {what}; end the name in .calh5")


def _time_axis(path: FilePath, times: Times) -> tuple[Index, dict[str, Any]]:
    """The order of the times in the file, and pyuvdata's arguments for them.

    `uvcalibrate` pairs a list of times with each baseline's rows by place, and ranges of time by date.
    """
    order: Index = np.arange(len(times.spans))
    ascending = times.listed is not None and np.array_equal(times.listed, order)
    if len(order) > 1 and not ascending and not _is_fits(path):
        ranges = times.spans + np.array([-0.4, 0.4]) * TOLERANCE_DAYS
        return order, {"time_range": ranges, "integration_time": times.seconds}
    if times.listed is None:
        raise _refuse_fits(path, "the ranges of time that are needed where baselines list different times")
    order = times.listed
    return order, {"time_array": times.spans.mean(axis=1)[order], "integration_time": times.seconds[order]}


def _feed_settings(name: str, telescope: Any, x_orientation: str | None) -> dict[str, Any]:
    """A file of gains must say how the feeds lie and are mounted. The gains do not depend on it."""
    settings = {"mount_type": telescope.Nants * ["other"]} if telescope.mount_type is None else {}
    if telescope.feed_array is None:
        return settings | {"x_orientation": x_orientation or "east"}
    if x_orientation not in (None, stated := telescope.get_x_orientation_from_feeds()):
        raise InputError(
            f"{name} says that its x feeds point {stated or 'at other angles'}; leave out --x-orientation, "
            "or correct the header"
        )
    return settings


def _check_for_fits(path: FilePath, gains: Any) -> None:
    for name in gains.telescope.antenna_names:
        if len(name) > _FITS_NAME_LENGTH or not name.isascii():
            raise _refuse_fits(path, f"the antenna name {name}, which is not 8 ASCII characters or fewer")
    for axis, what in {"freq": "channels", "time": "times"}.items():
        try:
            gains.check(run_check_acceptability=False, **{f"check_{axis}_spacing": True})
        except ValueError:
            raise _refuse_fits(path, f"{what} of uneven spacing or width") from None


def prepare_gains(
    path: FilePath, observation: RadioObservation, header: Header, jones: bool, x_orientation: str | None
) -> GainFile:
    uv = header.uv
    numbers = [uv.polarization_array[uv.get_pols().index(2 * feed)] for feed in observation.feeds]
    if jones:
        numbers += [number - 2 for number in numbers]  # xy and yx, or rl and lr
    order, settings = _time_axis(path, header.times)
    settings |= _feed_settings(observation.name, uv.telescope, x_orientation)
    if _is_fits(path):  # which has one spectral window
        settings |= {"freq_array": uv.freq_array, "channel_width": uv.channel_width}
    with offline_pyuvdata() as pyuvdata:
        try:
            gains = pyuvdata.UVCal.initialize_from_uvdata(
                uv,
                gain_convention="divide",
                cal_style="redundant",
                jones_array=np.array(numbers),
                metadata_only=False,
                update_telescope_from_known=False,
                **settings,
            )
        except Exception as error:  # pyuvdata's checks raise many kinds
            raise InputError(
                f"{observation.name}: pyuvdata refuses its header ({first_line(error)}); correct it"
            ) from None
        if _is_fits(path):
            _check_for_fits(path, gains)
    gains.flag_array[:] = True
    guessed, notes = uv.telescope.feed_array is None and x_orientation is None, []
    if guessed:
        notes.append(
            "the file does not say how its feeds lie, so x is taken as east; --x-orientation sets it"
        )
    if uv.pol_convention is not None:
        notes.append(
            f"the data have pol_convention = {uv.pol_convention}, so uvcalibrate takes them as calibrated "
            "and refuses any gains; set it to None to apply these, and then set it back"
        )
    return GainFile(path, gains, order, guessed, notes)


def _terms(result: RadioCalibration, name: str) -> NDArray[Any]:
    """A field of the solutions with the file's Jones terms last, and its other axes in the file's order."""
    if JONES not in result.solutions:
        terms = [getattr(solution, name) for solution in result.solutions.values()]
    elif name == "gains":
        terms = [
            result.solutions[JONES].gains[..., row, column]
            for row, column in ((0, 0), (1, 1), (0, 1), (1, 0))
        ]
    else:
        terms = 4 * [getattr(result.solutions[JONES], name)]
    return np.stack([term.T for term in terms], axis=-1)


def write_gains(result: RadioCalibration, file: GainFile, remarks: Sequence[str]) -> None:
    """Fill the file and save it, with `remarks` in its history. Dividing the data by the gains calibrates."""
    gains = file.gains

    def terms(name: str) -> NDArray[Any]:
        return _terms(result, name)[..., file.time_order, :]

    rows = np.searchsorted(gains.ant_array, result.observation.antenna_numbers)
    gains.gain_array[..., 2:] = 0
    gains.gain_array[rows], gains.flag_array[rows] = terms("gains"), terms("flags")
    gains.quality_array = np.full(gains.gain_array.shape, np.nan)
    gains.quality_array[rows] = terms("antenna_chi2")
    gains.total_quality_array = terms("chi2_per_dof")
    gains.extra_keywords = {
        "format_version": FORMAT_VERSION,
        "commit": commit(),
        "tolerance_m": result.groups.tolerance,
        "x_orientation_guessed": file.orientation_guessed,
    }
    lines = [*gains.history.splitlines(), f"Redundant calibration by fringecal {__version__}.", *remarks]
    # Both formats take only printable ASCII.
    gains.history = "\n".join(one_line(line).encode("ascii", "backslashreplace").decode() for line in lines)
    with offline_pyuvdata(), replacing(file.path) as temporary:
        if _is_fits(file.path):
            gains.extra_keywords = {_FITS_KEYWORDS[key]: value for key, value in gains.extra_keywords.items()}
            gains.write_calfits(str(temporary), clobber=True)
        else:
            _write_calh5(gains, temporary)


def _write_calh5(gains: Any, path: Path) -> None:
    try:
        with redirect_stdout(None):  # pyuvdata announces that it overwrites the empty temporary file
            gains.write_calh5(str(path), clobber=True)
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        raise OSError(error.errno, f"cannot be written: its disk grants no locks; {WITHOUT_LOCKS}") from error
