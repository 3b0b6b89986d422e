"""Opening a file of visibilities in any of pyuvdata's formats, and saying why if that fails."""

import errno
import multiprocessing
import os
import tempfile
from collections.abc import Iterator
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.netcdf.hdf5 import WITHOUT_LOCKS
from fringecal.files.radio.offline import offline_pyuvdata

_NAMES = {"uvh5": "UVH5", "uvfits": "UVFITS", "miriad": "Miriad", "ms": "a measurement set", "mir": "MIR"}
_OPTIONAL = {"uvh5": "hdf5plugin", "ms": "python-casacore"}
_FOLDER_MARKS = {"vartable": "miriad", "OBSERVATION": "ms", "sch_read": "mir"}
_FITS_MARKS = (b"SIMPLE  =", b"\x1f\x8b")  # plain, and compressed by gzip
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # what disks that grant none answer
_CUT_SHORT = ("truncated file", "buffer is too small")  # in the words of HDF5, and of astropy
_WANTED = "name a UVH5 or UVFITS file, or the folder of a Miriad or measurement set"


def file_type(path: FilePath) -> str:
    """pyuvdata's name for the format, which is told by the contents."""
    place = Path(path)
    if not place.exists():
        raise InputError(f"{path} does not exist; {_WANTED}")
    if place.is_dir():
        for mark in sorted(_FOLDER_MARKS.keys() & os.listdir(place)):
            return _FOLDER_MARKS[mark]
    elif place.is_file():
        with place.open("rb") as file:
            if file.read(9).startswith(_FITS_MARKS):
                return "uvfits"
        if import_module("h5py").is_hdf5(place):
            return "uvh5"
    raise InputError(f"{path} is in no format of visibilities; {_WANTED}")


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:160] or type(error).__name__


def _fault_of_hdf5(path: FilePath) -> str | None:
    h5py = import_module("h5py")
    try:
        with h5py.File(path, "r") as file:
            if "Header" not in file or "Data/visdata" not in file:
                return "is an HDF5 file without UVH5's Header and Data/visdata; name a file of visibilities"
            for data in file["Data"].values():
                settings = data.id.get_create_plist()
                for number in (settings.get_filter(k)[0] for k in range(settings.get_nfilters())):
                    if not h5py.h5z.filter_avail(number):
                        return (
                            f"is compressed with HDF5's filter {number}, which is not installed; run "
                            "`pip install hdf5plugin`"
                        )
    except Exception:  # the first error then says more
        return None
    return None


def _why_unreadable(path: FilePath, kind: str, error: Exception) -> str:
    reason = first_line(error)
    if isinstance(error, ImportError) and kind in _OPTIONAL:
        return f"needs a library that cannot be imported ({reason}); run `pip install {_OPTIONAL[kind]}`"
    if isinstance(error, MemoryError):
        return "does not fit in the memory that is free; split it by time with pyuvdata"
    if isinstance(error, OSError) and error.errno == errno.EAGAIN:
        return "is locked by a program that is writing it; close it there first"
    if isinstance(error, OSError) and error.errno in NO_LOCKS:
        return f"cannot be locked, for its disk grants no locks; {WITHOUT_LOCKS}"
    if isinstance(error, OSError) and error.errno:
        return f"cannot be read: {os.strerror(error.errno)}"
    if any(words in reason for words in _CUT_SHORT):
        return "ends early, so it is damaged or still being written; copy it again once it is whole"
    fault = _fault_of_hdf5(path) if kind == "uvh5" else None
    return fault or f"cannot be read as {_NAMES[kind]} ({reason}); check that pyuvdata opens it"


@contextmanager
def _plain_name(path: FilePath) -> Iterator[str]:
    """Miriad's and casacore's libraries take only some names, so they get a link to a folder."""
    if not Path(path).is_dir():
        yield os.fspath(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder) / "visibilities"
        link.symlink_to(Path(path).resolve())
        yield str(link)


def _read(path: FilePath, kind: str, read_data: bool) -> Any:
    """pyuvdata's own checks are skipped: they refuse a whole file for one bad autocorrelation or uvw."""
    with offline_pyuvdata() as pyuvdata, _plain_name(path) as name:
        try:
            return pyuvdata.UVData.from_file(
                name,
                file_type=kind,
                read_data=read_data,
                run_check=False,
                run_check_acceptability=False,
                background_lsts=False,
                fix_old_proj=False,
                ignore_single_chan=False,
            )
        except Exception as error:  # pyuvdata and the libraries under it raise many kinds
            raise InputError(f"{path} {_why_unreadable(path, kind, error)}") from None


def _silence() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def load(path: FilePath, kind: str, read_data: bool) -> Any:
    """pyuvdata's UVData. Miriad's library ends the process on an error, so it gets a process of its own."""
    if kind != "miriad":
        return _read(path, kind, read_data)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _silence) as pool:
        try:
            return pool.submit(_read, path, kind, read_data).result()
        except BrokenProcessPool:
            raise InputError(
                f"{path} stopped Miriad's library, so it is damaged or memory ran out; copy it again, or "
                "split it by time"
            ) from None
