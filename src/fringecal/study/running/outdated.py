"""Which results must be made again, although Snakemake may have no note of it.

Its notes do not follow a folder that is copied, so each netCDF result names its own recipe. A rule whose
result names another gets one more input, an empty file that is dated later than any result.
"""

import os
import tempfile
import time
import weakref
from pathlib import Path
from typing import Any

from fringecal.errors import InputError
from fringecal.files.hdf5 import result_attributes
from fringecal.study.running.folder import date_of
from fringecal.study.running.run import Run

_YEAR = 365 * 86_400
_NOTES = Path(".snakemake")  # which even a dry run writes to, while the results may be read-only


class Outdated:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._watched: list[str] = []
        self._found: list[str] = []
        self._marker = ""
        self._dates: dict[str, int | None] = {}

    def watch(self, rule: str) -> None:
        self._watched.append(rule)

    def find(self, rules: Any) -> None:
        """Refuses a result that cannot be read, since Snakemake deletes a result before it makes it again."""
        self._found = [name for name in self._watched if self._is_outdated(getattr(rules, name))]
        if self._found:
            _NOTES.mkdir(exist_ok=True)
            handle, self._marker = tempfile.mkstemp(prefix="outdated-", dir=_NOTES)
            os.close(handle)
            weakref.finalize(self, Path(self._marker).unlink, missing_ok=True)
            os.utime(self._marker, (0, time.time() + _YEAR))

    def inputs(self, rule: str) -> list[str]:
        return [os.path.relpath(self._marker)] if rule in self._found else []

    def decided(self) -> None:
        """Snakemake has chosen its jobs, and will now insist that each output be newer than its inputs.

        It chose them before the folder was locked, so another run may have replaced a result meanwhile.
        """
        for path, date in self._dates.items():
            if date_of(path) != date:
                raise InputError(f"{path} was changed while this run was starting; start the run again")
        if self._marker:
            os.utime(self._marker, (0, time.time() - _YEAR))

    def _is_outdated(self, rule: Any) -> bool:
        results = [str(path) for path in rule.output if path.endswith(".nc")]
        if not results:
            return self._run.redraw
        self._dates |= {path: date_of(path) for path in results}
        wanted = rule.params.recipe["digest"]
        return any([os.path.exists(path) and not _follows(path, wanted) for path in results])


def _follows(path: str, recipe: str) -> bool:
    try:
        if result_attributes(path).get("recipe") == recipe:
            return True
        from fringecal.files.results import open_result  # only here is the wait for xarray worth while

        open_result(path)
    except InputError as error:
        raise InputError(f"{error}. It is left as it is; to make it again, move it away") from None
    return False
