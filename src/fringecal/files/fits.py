"""Opening the small FITS files that describe an instrument or hold its fringes. They may be gzipped."""

import gzip
import io
import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fringecal.errors import InputError
from fringecal.files.atomic import FilePath
from fringecal.files.text import shown

MOST_BYTES = 20_000_000
_GZIP = b"\x1f\x8b"
# astropy's warnings that leave the data as they are.
_HARMLESS = (
    "non-ASCII characters",
    "The following header keyword is invalid",
    "Invalid 'BLANK' keyword",
    "Unexpected extra padding",
    "Header block contains null bytes",
)


def _first_bytes(path: FilePath, count: int) -> bytes:
    try:
        with open(path, "rb") as file:
            return (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP else file).read(count)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: is cut off or damaged ({shown(error)})") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def is_fits(path: FilePath) -> bool:
    return _first_bytes(path, 9) == b"SIMPLE  ="


def _follow_blank_of_zero(image: Any) -> None:
    """Some versions of astropy make NaN of any BLANK but this."""
    header = image.header
    if header.get("BLANK") == 0 and header["BITPIX"] > 0 and image.shape:
        zero = header.get("BZERO", 0)  # which reading the data takes out of the header
        image.data[image.data == zero] = math.nan


@contextmanager
def open_fits(path: FilePath, expected: str) -> Iterator[Any]:
    """What goes wrong in using it is an InputError, which says that it is not the `expected` file."""
    from astropy.io import fits  # takes a second
    from astropy.utils.exceptions import AstropyUserWarning

    too_large = f"{path}: holds more than the limit of {MOST_BYTES:,} bytes for a FITS file"
    if len(content := _first_bytes(path, MOST_BYTES + 1)) > MOST_BYTES:
        raise InputError(too_large)
    with warnings.catch_warnings():
        warnings.simplefilter("error", AstropyUserWarning)  # it only warns of a file that is cut off
        for start in _HARMLESS:
            warnings.filterwarnings("ignore", start)
        try:
            # As unsigned integers, the values that BLANK marks would not become NaN.
            file = fits.open(io.BytesIO(content), lazy_load_hdus=False, uint=False)
        except (OSError, AstropyUserWarning, fits.VerifyError) as error:  # it reads from memory
            raise InputError(f"{path}: is cut off or damaged ({shown(error)})") from None
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: cannot be read: {type(error).__name__}: {shown(error)}") from None
        try:
            with file:
                images = [unit for unit in file if unit.is_image]  # which may be compressed in tiles
                if sum(math.prod(one.shape) * abs(one.header["BITPIX"]) // 8 for one in images) > MOST_BYTES:
                    raise InputError(too_large)
                for image in images:
                    _follow_blank_of_zero(image)
                yield file
        except InputError:
            raise
        except MemoryError:
            raise InputError(f"{path}: cannot be read: there is not enough memory") from None
        except Exception as error:  # astropy raises many kinds for what a file lacks
            raise InputError(f"{path}: is not {expected} ({shown(error)})") from None
