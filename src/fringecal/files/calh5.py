"""Writing a radio array's gains."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fringecal import __version__
from fringecal.errors import InputError
from fringecal.files.atomic import FilePath, replacing
from fringecal.files.offline import offline_pyuvdata
from fringecal.files.provenance import commit
from fringecal.redundant.observation import JONES, RadioCalibration, RadioObservation

FORMAT_VERSION = 1


def empty_gains(observation: RadioObservation, header: Any, jones: bool) -> Any:
    """pyuvdata's UVCal for an observation, all flagged. Made before the fit, to show a bad header early."""
    pols = [2 * feed for feed in observation.feeds]
    numbers = [header.polarization_array[header.get_pols().index(pol)] for pol in pols]
    if jones:
        numbers += [number - 2 for number in numbers]  # xy and yx, or rl and lr
    with offline_pyuvdata() as pyuvdata:
        try:
            # A file of gains must say how the feeds lie. The gains do not depend on it.
            guess = {"x_orientation": "east"} if header.telescope.feed_array is None else {}
            gains = pyuvdata.UVCal.initialize_from_uvdata(
                header,
                gain_convention="divide",
                cal_style="redundant",
                jones_array=np.array(numbers),
                metadata_only=False,
                update_telescope_from_known=False,
                **guess,
            )
        except Exception as error:  # pyuvdata's checks raise many kinds
            reason = str(error).partition("\n")[0][:160]
            raise InputError(
                f"{observation.name}: pyuvdata refuses its header ({reason}); correct it"
            ) from None
    gains.flag_array[:] = True
    return gains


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


def write_calh5(result: RadioCalibration, empty: Any, path: FilePath) -> None:
    """Fill `empty` and save it. Dividing the data by the gains calibrates them."""
    rows = np.searchsorted(empty.ant_array, result.observation.antenna_numbers)
    empty.gain_array[..., 2:] = 0
    empty.gain_array[rows], empty.flag_array[rows] = _terms(result, "gains"), _terms(result, "flags")
    empty.quality_array = np.full(empty.gain_array.shape, np.nan)
    empty.quality_array[rows] = _terms(result, "antenna_chi2")
    empty.total_quality_array = _terms(result, "chi2_per_dof")
    empty.extra_keywords = {
        "format_version": FORMAT_VERSION,
        "commit": commit(),
        "tolerance_m": result.groups.tolerance,
    }
    empty.history += f"\nRedundant calibration by fringecal {__version__}."
    with offline_pyuvdata(), replacing(path) as temporary:
        empty.write_calh5(str(temporary), clobber=True)
