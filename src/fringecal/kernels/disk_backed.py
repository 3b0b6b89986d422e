"""One number for each reading, plane and detector: in memory if they are few, and otherwise on disk."""

import math
import tempfile
import threading

import numpy as np

from fringecal.arrays import Index, Real, blocks

IN_MEMORY = 2**24  # numbers


class DiskBackedArray:
    """Its values come and go as (plane, reading, detector), for some readings at a time."""

    def __init__(self, count: int, planes: int, detectors: int) -> None:
        self.shape, self._row = (count, planes, detectors), 8 * planes * detectors
        self._values = np.empty(self.shape) if math.prod(self.shape) <= IN_MEMORY else None
        if self._values is None:
            self._file = tempfile.TemporaryFile(prefix="fringecal-", buffering=0)  # noqa: SIM115
            self._lock = threading.Lock()

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def like(self) -> "DiskBackedArray":
        return DiskBackedArray(*self.shape)

    @property
    def runs(self) -> list[slice]:
        return blocks(self.shape[0], math.prod(self.shape[1:]))

    def __getitem__(self, run: slice) -> Real:
        if self._values is not None:
            return self._values[run].swapaxes(0, 1)
        start, stop, _ = run.indices(self.shape[0])
        with self._lock:
            self._file.seek(start * self._row)
            values = np.fromfile(self._file, float, (stop - start) * self._row // 8)
        return values.reshape(-1, *self.shape[1:]).swapaxes(0, 1)

    def __setitem__(self, readings: slice | Index, values: Real) -> None:
        if self._values is not None:
            self._values[readings] = values.swapaxes(0, 1)
            return
        rows = np.ascontiguousarray(values.swapaxes(0, 1), float)
        parts = [(readings.start, rows)] if isinstance(readings, slice) else zip(readings, rows, strict=True)
        try:
            for start, part in parts:
                with self._lock:
                    self._file.seek(int(start) * self._row)
                    if self._file.write(part.data) < part.nbytes:
                        raise OSError("it was cut short")
        except OSError as error:
            raise OSError(
                f"a scratch file of {self.shape[0] * self._row / 1e9:.3g} GB cannot be written ({error}); "
                "set TMPDIR to a folder with more room"
            ) from None

    def picked(self, readings: Index, detectors: Index) -> Real:
        """readings: in rising order."""
        ends = ((run, np.searchsorted(readings, [run.start, run.stop])) for run in self.runs)
        parts = [
            self[run][:, readings[first:last] - run.start][..., detectors]
            for run, (first, last) in ends
            if last > first
        ]
        return np.concatenate(parts, axis=1)

    def columns(self, plane: int, detectors: slice) -> Real:
        """(detector, reading)."""
        return np.concatenate([self[run][plane, :, detectors].T.copy() for run in self.runs], axis=1)

    @classmethod
    def of(cls, values: Real) -> "DiskBackedArray":
        array = cls(values.shape[1], len(values), values.shape[2])
        array[0 : values.shape[1]] = values
        return array
