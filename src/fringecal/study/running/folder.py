"""A study's folder: one run at a time, and nothing in it that another config left."""

import fcntl
import os
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fringecal.errors import InputError
from fringecal.files.atomic import remove_temporaries

STATE = ".run"  # the lock and the frozen configs


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Hold the folder with a lock that ends with the process. Yields False if its disk has no such locks."""
    (folder / STATE).mkdir(parents=True, exist_ok=True)
    with (folder / STATE / "lock").open("a+b", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.seek(0)
            holder = file.read(200).decode(errors="replace") or "another process"
            raise InputError(
                f"{folder.absolute()} is in use by {holder}; wait for that run, or end it"
            ) from None
        except OSError:
            held = False
        else:
            held = True
            file.truncate(0)
            with suppress(OSError):
                file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield held


def set_aside(folder: Path, names: Iterable[str]) -> None:
    """Move results that the config no longer asks for into superseded/. They may have taken hours."""
    for name in names:
        if (folder / name).exists():
            (folder / "superseded" / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).replace(folder / "superseded" / name)


def tidy(folder: Path) -> None:
    """Delete the temporary files of killed jobs. Other subfolders may be the user's, and are not entered."""
    for own in (folder, folder / "figures", *folder.glob("*parts/*/")):
        remove_temporaries(own)


def stored_recipe(path: str) -> str | None:
    """The digest in a netCDF result, or None if it has none or cannot be read."""
    import netCDF4  # not needed by the many processes that only pass a cluster job on

    try:
        with netCDF4.Dataset(path) as result:
            return getattr(result, "recipe", None)
    except OSError:
        return None
