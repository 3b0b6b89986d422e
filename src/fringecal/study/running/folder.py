"""A study's folder: one run at a time, and nothing in it that another config left."""

import fcntl
import os
import re
import socket
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fringecal.errors import InputError
from fringecal.files.atomic import FilePath, remove_temporaries

STATE = ".run"  # holds the lock
LOCK = Path(STATE, "lock")  # dated anew by every run that has jobs
_CLAIM = "claim"  # stands for the lock on a disk that grants none
_TEXT_RESULTS = re.compile(
    r"table[23]\.(csv|md|tex)|(budget|designs|floors|forecasts|redundant)\.csv|provenance\.json|summary\.txt"
)

_held: set[Path] = set()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder with a lock that ends with the process, or with a claim if its disk has no locks.

    The process that holds it may enter again, as the Snakefile does under `fringecal study`.
    """
    if (whole := folder.resolve()) in _held:
        yield
        return
    (folder / STATE).mkdir(parents=True, exist_ok=True)
    holder = f"process {os.getpid()} on {socket.gethostname()}".encode()
    with (folder / LOCK).open("a+b", buffering=0) as file, ExitStack() as release:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.seek(0)
            raise _in_use(folder, file.read(200), "wait for that run, or end it") from None
        except OSError:
            _claim(folder, holder)
            release.callback(drop_claim, whole)
        else:
            file.truncate(0)
            with suppress(OSError):
                file.write(holder)
        _held.add(whole)
        release.callback(_held.remove, whole)
        yield


def _in_use(folder: Path, holder: bytes, mend: str) -> InputError:
    name = holder.decode(errors="replace") or "another process"
    return InputError(f"{folder.absolute()} is in use by {name}; {mend}")


def _claim(folder: Path, holder: bytes) -> None:
    """A claim outlives `kill -9`. Only on the holder's own host can we see that it has ended."""
    path = folder / STATE / _CLAIM
    with suppress(FileNotFoundError):
        if _has_ended(path.read_text(encoding="utf-8", errors="replace")):
            path.unlink()
    try:
        with path.open("xb") as file:
            file.write(holder)
    except FileExistsError:
        mend = f"its disk grants no locks, so if that run has ended, delete {path.absolute()}"
        raise _in_use(folder, path.read_bytes(), mend) from None


def _has_ended(holder: str) -> bool:
    if not (match := re.fullmatch(rf"process (\d{{1,9}}) on {re.escape(socket.gethostname())}", holder)):
        return False
    try:
        os.kill(int(match[1]), 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def drop_claim(folder: Path) -> None:
    (folder / STATE / _CLAIM).unlink(missing_ok=True)


def set_aside(folder: Path, names: Iterable[str]) -> None:
    """Move results that the config no longer asks for into superseded/. They may have taken hours."""
    for name in names:
        if (folder / name).exists():
            (folder / "superseded" / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).replace(folder / "superseded" / name)


def _own_folders(folder: Path) -> list[Path]:
    """Other subfolders may be the user's, and are not entered."""
    return [folder, folder / "figures", *folder.glob("*parts/*/")]


def check_writable(folder: Path) -> None:
    """Snakemake would meet such a folder only at its turn, and with a traceback.

    A folder of parts is left out, since a finished one may well be write-protected.
    """
    nearest = next(own for own in (folder, *folder.absolute().parents) if os.path.lexists(own))
    for own in (nearest, folder / "figures", *(folder / "logs").glob("**/")):
        if os.path.lexists(own) and not (own.is_dir() and os.access(own, os.W_OK | os.X_OK)):
            raise InputError(f"{own.absolute()} is not a folder that you may write to")


def check_inputs_are_safe(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse a config or a layout that lies among the results under the name of one of them."""
    for path in inputs:
        for own in (path.absolute(), path.resolve()):
            if _TEXT_RESULTS.fullmatch(own.name) and own.parent.resolve() == folder.resolve():
                raise InputError(f"{path} is an input, and a study writes a file of that name there; move it")


def date_of(path: FilePath) -> int | None:
    """When a file was last written, in ns, if it is there."""
    try:
        return os.stat(path).st_mtime_ns
    except OSError:
        return None


def bring_dates_back(folder: Path) -> None:
    """Date as now any result from the future, which Snakemake refuses as an input. Their order is kept.

    An archive from another time zone has such dates. The present is read off the disk's own clock.
    """
    (clock := folder / LOCK).touch()
    results = [path for own in _own_folders(folder) for kind in ("*.nc", "*.png") for path in own.glob(kind)]
    dates = {path: date_of(path) or 0 for path in results}
    now = clock.stat().st_mtime_ns
    for path in sorted((path for path, date in dates.items() if date > now), key=dates.__getitem__):
        os.utime(path)


def tidy(folder: Path) -> None:
    """Delete the temporary files of killed jobs."""
    for own in _own_folders(folder):
        remove_temporaries(own)
