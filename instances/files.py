"""Reading bytes within a limit, and writing so that a crash never leaves half a file."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from switchopt.instances.errors import InputError

MAX_FILE_BYTES = 500_000_000

PathLike = str | os.PathLike[str]


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a regular file")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES // 10**6} MB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from error


def check_writable(path: PathLike) -> None:
    """Fail before a long run, not after it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: cannot write it: this is a folder")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"{target}: cannot write it: there is no writable folder {target.parent}")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block ends well."""
    check_writable(path)
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: cannot write it: this is not a regular file")
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        _put_in_place(scratch, target)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from error
    finally:
        scratch.unlink(missing_ok=True)


def _put_in_place(scratch: Path, target: Path) -> None:
    """Windows does not let a file go while a program has it open. The finished work is then kept beside it."""
    try:
        scratch.replace(target)
    except PermissionError as error:
        names = (target.with_stem(f"{target.stem}-new{number if number > 1 else ''}") for number in count(1))
        kept = scratch.rename(next(name for name in names if not name.exists()))
        raise InputError(f"{target}: cannot replace it: {error.strerror}; the new one is saved as {kept}") from error


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def make_folder(path: PathLike) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make this folder: {error.strerror}") from error
    return Path(path)
