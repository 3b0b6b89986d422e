"""Getting the netCDF library to open or make a file on any disk, and finding the cause when it cannot.

HDF5, which lies under that library, locks every file. Only a setting for the whole process stops that, and it
is not ours to change outside the commands. So on a disk that grants no locks a file is read through a memory
map, and built elsewhere. This module is quick to import.
"""

import errno
import fcntl
import mmap
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from fringecal.errors import InputError
from fringecal.files.atomic import FilePath, replacing
from fringecal.files.netcdf.length import MAGIC, is_cut_off

if TYPE_CHECKING:
    from netCDF4 import Dataset

WITHOUT_LOCKS = "set HDF5_USE_FILE_LOCKING=FALSE before Python starts"
_WORKING_BYTES = 2**26  # more than the library needs to open a file
_TRIAL_BYTES = 2**20


def result_attributes(path: FilePath) -> dict[str, Any]:
    """The global attributes of a netCDF file. Raises InputError."""
    with reading(f"{path}:"), open_file(path) as file:
        return {name: file.getncattr(name) for name in file.ncattrs()}


def open_file(path: FilePath, mode: Any = "r") -> "Dataset":
    """Call it within `reading`. The mode is there for xarray, which opens files again as it needs them."""
    import netCDF4

    with open(path, "rb") as file:
        is_netcdf, can_lock = file.read(4) in MAGIC, _can_lock(file)
        if is_netcdf and is_cut_off(file):
            raise InputError("is cut off, for it is shorter than its header says; copy or make it again")
        try:
            with _plain_name(path) as name:
                return netCDF4.Dataset(name, mode)
        except OSError as error:
            if not is_netcdf and "NetCDF: " in str(error):
                raise InputError("is not a netCDF file") from None
            if can_lock:
                raise
        mapped: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return netCDF4.Dataset("mapped", mode, memory=mapped)


class _Unreadable(InputError):
    fault = ""  # the message without its place


@contextmanager
def reading(place: str, needs: int = 0) -> Iterator[None]:
    """Whatever keeps the libraries from reading becomes an InputError that begins with the outermost `place`.

    needs: the bytes of memory that HDF5 takes for this, beyond its usual.
    """
    try:
        yield
    except Exception as error:  # netCDF4 and xarray raise many kinds
        if isinstance(error, InputError):
            fault = error.fault if isinstance(error, _Unreadable) else str(error)
        else:
            fault = f"cannot be read: {_cause(error, needs)}"
        refusal = _Unreadable(f"{place} {fault}")
        refusal.fault = fault
        raise refusal from error


def _cause(error: Exception, needs: int) -> str:
    said = getattr(error, "strerror", None) or str(error).partition("\n")[0][:200]
    if _lacks_memory(error, needs):
        return "there is not enough memory"
    if isinstance(error, UnicodeError):
        return "it holds a name or a text that is not in UTF-8; write that again in UTF-8"
    if not said.startswith("NetCDF: "):
        return said if isinstance(error, OSError) else f"{type(error).__name__}: {said}"
    if "filter" in said.lower():
        return (
            f"this netCDF library lacks the filter that compressed it ({said}); name the filter's folder in "
            "HDF5_PLUGIN_PATH, or save the file with zlib"
        )
    return f"the library says only '{said}'; it may be damaged, or use a part of HDF5 that netCDF lacks"


def _lacks_memory(error: Exception, needs: int = 0) -> bool:
    """HDF5 does not say so, but then there is no memory to be had here either."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    try:
        if "NetCDF: " in str(error):
            mmap.mmap(-1, _WORKING_BYTES + needs).close()
    except (OSError, MemoryError):
        return True
    return "NetCDF: Memory" in str(error)


def _can_lock(file: BinaryIO) -> bool:
    """Not if its disk grants no locks, or this program is writing it. Refuses one that another is writing."""
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(file, fcntl.LOCK_UN)
    except BlockingIOError:
        if not _is_open_here_too(file):
            raise InputError("is locked by a program that is writing it; close it there first") from None
        return False
    except OSError:
        return False
    return True


def _is_open_here_too(file: BinaryIO) -> bool:
    """HDF5 can safely read what this same process is writing."""
    for other in {*map(int, os.listdir("/dev/fd"))} - {file.fileno()}:
        with suppress(OSError):
            if os.path.sameopenfile(other, file.fileno()):
                return True
    return False


@contextmanager
def _plain_name(path: FilePath) -> Iterator[Path]:
    """A name for a file that exists. The library takes no bytes outside the locale's encoding, such as
    Latin-1, reads a backslash as a slash, and may take a relative path for a URL.
    """
    whole = Path(path).absolute()
    if str(whole).encode(sys.getfilesystemencoding(), "ignore") == bytes(whole) and "\\" not in str(whole):
        yield whole
    else:
        with whole.open("rb") as file:
            yield Path(f"/dev/fd/{file.fileno()}")


@contextmanager
def _writing(path: FilePath) -> Iterator[Path]:
    """`replacing`, with a name that the library takes, and its failures as the OSError that they are."""
    with replacing(path) as temporary:
        temporary.touch()  # the library calls every failure to make a file a lack of permission
        try:
            with _plain_name(temporary) as name:
                yield name
        except (RuntimeError, PermissionError) as error:
            if isinstance(error, RuntimeError) and not str(error).startswith("NetCDF: "):
                raise
            raise _write_failure(error, temporary) from error


def _write_failure(error: Exception, temporary: Path) -> OSError:
    """HDF5 keeps the system's error to itself, so this meets it again by writing some more."""
    try:
        with temporary.open("ab") as file:
            file.write(os.urandom(_TRIAL_BYTES))  # which no disk can compress
            file.flush()
            os.fsync(file.fileno())
    except OSError as cause:
        return OSError(cause.errno, f"cannot be written: {cause.strerror}")
    if _lacks_memory(error):
        return OSError(errno.ENOMEM, "cannot be written: there is not enough memory")
    return OSError(errno.EIO, f"cannot be written: the library says only '{error}'")


@contextmanager
def creating(path: FilePath) -> Iterator["Dataset"]:
    """An empty netCDF file, which takes the place of `path` once it is whole. Raises OSError."""
    with _writing(path) as name:
        file = _new_file(name)
        with _built_elsewhere(name) if file is None else _closing(file, name) as opened:
            yield opened


def _new_file(name: Path) -> "Dataset | None":
    """None if HDF5 wants a lock that the disk does not grant."""
    import netCDF4

    try:
        return netCDF4.Dataset(name, "w")
    except PermissionError:
        with name.open("rb") as empty:
            if _can_lock(empty):
                raise
    return None


@contextmanager
def _closing(file: "Dataset", name: Path) -> Iterator["Dataset"]:
    """A file that was built in memory is then saved as `name`."""
    try:
        yield file
    except BaseException:
        with suppress(RuntimeError):
            file.close()
        raise
    image: Any = file.close()
    if image is not None:
        name.write_bytes(image)


@contextmanager
def _built_elsewhere(name: Path) -> Iterator["Dataset"]:
    """In TMPDIR, and copied to `name`. Memory is the last resort, for netCDF cannot append to such a file."""
    import netCDF4

    with tempfile.TemporaryDirectory(prefix="fringecal-") as folder:
        scratch = Path(folder, "unsaved.nc")
        try:
            with _writing(scratch) as plain:
                if (file := _new_file(plain)) is None:
                    file = netCDF4.Dataset("unsaved", "w", memory=0)
                with _closing(file, plain):
                    yield file
        except OSError as error:
            if error.filename != str(scratch):
                raise
            cause = f"its disk grants no locks, and a copy in {Path(folder).parent} {error.strerror}"
            raise OSError(error.errno, f"{cause}; {WITHOUT_LOCKS}") from error
        shutil.copyfile(scratch, name)
