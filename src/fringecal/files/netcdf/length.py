"""How long a netCDF file says that it is.

The library reads the missing end of a classic file as zeros, and gives no cause for refusing an HDF5 file.
"""

import math
import os
from typing import BinaryIO

MAGIC = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_BYTES_OF_TYPE = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def is_cut_off(file: BinaryIO) -> bool:
    """Whether a file that begins with one of `MAGIC` is shorter than its header calls for."""
    length = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(4)
    try:
        return length < (_hdf5_length(file) if start == MAGIC[0] else _Classic(file, start[3], length).end())
    except EOFError:
        return True
    except LookupError:  # a header that makes no sense, which is for the library to refuse
        return False


def _exactly(file: BinaryIO, count: int) -> bytes:
    if len(read := file.read(count)) < count:
        raise EOFError
    return read


def _hdf5_length(file: BinaryIO) -> int:
    """The superblock's third address."""
    _, _, _, _, version, *fields = _exactly(file, 12)
    first, width = {0: 24, 1: 28, 2: 12, 3: 12}[version], fields[4 if version < 2 else 0]
    file.seek(first + 2 * width)
    return int.from_bytes(_exactly(file, width), "little")


class _Classic:
    """A walk through the header of the formats CDF-1, CDF-2 and CDF-5."""

    def __init__(self, file: BinaryIO, version: int, length: int) -> None:
        self._file, self._length = file, length
        self._count_width, self._offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8

    def _number(self, width: int = 0) -> int:
        return int.from_bytes(_exactly(self._file, width or self._count_width), "big")

    def _skip(self, bytes_each: int = 1) -> None:
        """A name, or an attribute's values."""
        if (size := self._number() * bytes_each) > self._length:
            raise EOFError
        self._file.seek(size + -size % 4, os.SEEK_CUR)

    def _entries(self) -> range:
        self._number(4)  # which list it is
        return range(self._number())

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip()
            self._skip(_BYTES_OF_TYPE[self._number(4)])

    def end(self) -> int:
        """Of the last value."""
        records, sizes, ends, in_records = self._number(), [], [0], []
        for _ in self._entries():
            self._skip()
            sizes.append(self._number())  # 0 for the dimension of the records
        self._skip_attributes()
        for _ in self._entries():
            self._skip()
            shape = [sizes[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            size = math.prod(filter(None, shape)) * _BYTES_OF_TYPE[self._number(4)]
            self._number()  # that size again, padded and perhaps clipped
            end = self._number(self._offset_width) + size
            if 0 in shape:
                in_records.append((size, end))
            else:
                ends.append(end)
        if 0 < records < 256**self._count_width - 1:  # the largest number stands for an unknown one
            stride = sum(size + (-size % 4 if len(in_records) > 1 else 0) for size, _ in in_records)
            ends += [end + (records - 1) * stride for _, end in in_records]
        return max(ends)
