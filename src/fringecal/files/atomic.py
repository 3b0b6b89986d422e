"""Writing a file so that it is either whole or not there."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fringecal.errors import InputError

FilePath = str | os.PathLike[str]


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A temporary name beside `path`, with the same suffix, which takes its place on success."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    # Not the process id, which two nodes of a cluster can share.
    temporary = final.with_name(f".{final.stem[:50]}.{secrets.token_hex(6)}.tmp{final.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # a network disk may report only now that it is full
        temporary.replace(final)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def remove_temporaries(folder: FilePath) -> None:
    """Delete what killed writers left in a folder."""
    for path in Path(folder).glob(f".*.{'[0-9a-f]' * 12}.tmp*"):
        path.unlink(missing_ok=True)


def write_text(path: FilePath, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")  # a file's name may not be UTF-8


def check_outputs(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath | None] = ()) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace an input or each other."""
    taken = {Path(path).resolve(): "an input" for path in inputs if path is not None}
    for path in (path for path in outputs if path is not None):
        final = Path(path).resolve()
        if final in taken:
            raise InputError(f"{path} is also {taken[final]}; choose another name")
        if final.exists() and not final.is_file():
            raise InputError(f"{path} is {'a folder' if final.is_dir() else 'a device or pipe'}; name a file")
        folder = next(parent for parent in final.parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{path} cannot be written: {folder} is not a folder that you may write to")
        taken[final] = "another output"
