"""Writing a file so that it is either whole or not there, and so that no file is lost by mistake."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fringecal.errors import InputError

FilePath = str | os.PathLike[str]

_ANYONE_MAY_WRITE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def destination(path: FilePath) -> Path:
    """The file that writing to `path` makes or replaces, at the end of any symbolic links.

    Raises OSError if what is there must not be replaced.
    """
    given, final = Path(path), Path(os.path.realpath(path))
    if old := _status(given) or _status(final):
        if stat.S_ISDIR(old.st_mode):
            raise OSError(errno.EISDIR, "is a folder; name a file", str(path))
        if not stat.S_ISREG(old.st_mode):
            raise OSError(errno.EINVAL, "is a device or pipe; name a file", str(path))
        # A link may lead into an archive. A rename would ignore its permissions, and os.access does for root.
        if given.is_symlink() and not (old.st_mode & _ANYONE_MAY_WRITE and os.access(final, os.W_OK)):
            cause = f"is a link to {final}, which is read-only; remove the link, or choose another name"
            raise OSError(errno.EACCES, cause, str(path))
    # The folder that a link names is not made, for it may be on a disk that is not mounted.
    for link in filter(os.path.islink, (given, *given.parents)):
        folder = final.parent if link == given else Path(os.path.realpath(link))
        if not folder.exists():
            cause = f"leads by a link into {folder}, which does not exist; make that folder, or mend the link"
            raise OSError(errno.ENOENT, cause, str(path))
    return final


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A temporary name with the suffix of `path`, which on success takes the place of its `destination`.

    The new file keeps the old one's permissions. Raises OSError.
    """
    given, final = Path(path), destination(path)
    given.parent.mkdir(parents=True, exist_ok=True)
    # Not the process id, which two nodes of a cluster can share.
    temporary = final.with_name(f".{final.stem[:50]}.{os.urandom(6).hex()}.tmp{given.suffix}")
    try:
        if old := _status(final):  # a private file is private while it is written, too
            temporary.touch(stat.S_IMODE(old.st_mode) | stat.S_IRUSR | stat.S_IWUSR)
        yield temporary
        with temporary.open("rb+") as file:
            if old:
                _copy_permissions(old, file.fileno())
            os.fsync(file.fileno())  # a network disk may report only now that it is full
        temporary.replace(final)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def _copy_permissions(old: os.stat_result, descriptor: int) -> None:
    """Group, mode and owner, as far as allowed. Only root may give a file away, and FAT has none of them."""
    with suppress(OSError):
        os.fchown(descriptor, -1, old.st_gid)
    with suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
    with suppress(OSError):
        os.fchown(descriptor, old.st_uid, -1)


def remove_temporaries(folder: FilePath) -> None:
    """Delete what killed writers left in a folder."""
    for path in Path(folder).glob(f".*.{'[0-9a-f]' * 12}.tmp*"):
        path.unlink(missing_ok=True)


def write_text(path: FilePath, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")  # a file's name may not be UTF-8


def check_outputs(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath | None] = ()) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace an input or each other.

    An input that is a folder stands for the files in it. Raises InputError.
    """
    read = {_identity(path): path for path in inputs if path is not None}
    written: dict[object, FilePath] = {}
    for path in (path for path in outputs if path is not None):
        identity = _identity(path)
        for role, taken in {"an input": read, "another output": written}.items():
            if identity in taken:
                alias = "" if Path(taken[identity]) == Path(path) else f", {taken[identity]}"
                raise InputError(f"{path} is also {role}{alias}; choose another name")
        try:
            final = destination(path)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        if final.exists():
            for holder in read.keys() & map(_identity, (Path(path).parent, *final.parents)):
                raise InputError(f"{path} is part of an input, {read[holder]}; choose another name")
        folder = next(parent for parent in final.parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{path} cannot be written: {folder} is not a folder that you may write to")
        written[identity] = path


def _identity(path: FilePath) -> object:
    """What all names of one file share: its device and inode, or its real path while it does not exist."""
    real = os.path.realpath(path)
    with suppress(OSError):
        status = os.stat(real)
        if status.st_ino:  # some network disks give 0 for every file
            return status.st_dev, status.st_ino
    return real
