"""Machine code on disk: a file for each kernel, named by a digest of all that went into it."""

import getpass
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from switchopt.instances.errors import log
from switchopt.models.kernels.internals import CompileResult, dumps

_CHECKSUM_BYTES = 32


def _usual_folder() -> Path | None:
    usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    try:
        return Path(os.environ.get("SWITCHOPT_CACHE") or Path(usual or Path.home() / ".cache") / "switchopt")
    except RuntimeError:  # there is no home folder
        return None


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _is_private(found: os.stat_result) -> bool:
    """Cached code is run, so nobody but this user and root may be able to write it. Windows has no such modes."""
    return not hasattr(os, "getuid") or (found.st_uid in (0, os.getuid()) and found.st_mode & 0o022 == 0)


def _spare_folder() -> Path:
    """The same for each run of a user."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir(), f"switchopt-{user}")
    if _is_writable(folder) and not folder.is_symlink() and _is_private(folder.stat()):
        return folder
    return Path(tempfile.mkdtemp(prefix="switchopt-"))


@cache
def folders() -> list[Path]:
    """Where to look. The last is written to, so a read-only cache that came with an image is still used."""
    usual = _usual_folder()
    if usual is None:
        return [_spare_folder()]
    is_writable = _is_writable(usual)
    with suppress(OSError):  # There is no such folder.
        if not _is_private(usual.stat()):
            log.warning(f"others can write to {usual}, so it is no cache now; chmod go-w it, or set SWITCHOPT_CACHE")
            return [_spare_folder()]
    return [usual] if is_writable else [usual, _spare_folder()]


class CachedCode:
    """Has the methods that a numba dispatcher calls on its cache."""

    def __init__(self, name: str) -> None:
        self._name = f"{name}.kernel"

    def read(self) -> bytes | None:
        """None if there is no file, or it is empty, damaged or open to others."""
        for folder in folders():
            with suppress(OSError), (folder / self._name).open("rb") as file:
                data = file.read() if _is_private(os.fstat(file.fileno())) else b""
                if hashlib.sha256(data[_CHECKSUM_BYTES:]).digest() == data[:_CHECKSUM_BYTES]:
                    return data[_CHECKSUM_BYTES:]
        return None

    def load_overload(self, _: object, context: Any) -> Any:
        if (data := self.read()) is None:
            return None
        # numba would first import all that it needs to compile, which takes a second and does nothing for a kernel.
        return CompileResult._rebuild(context, *pickle.loads(data))

    def save_overload(self, _: object, compiled: Any) -> None:
        data, scratch = dumps(compiled._reduce()), folders()[-1] / f".{uuid.uuid4().hex}"
        with suppress(OSError):  # a full disk costs only the time to compile again
            try:
                scratch.touch(0o644)
                scratch.write_bytes(hashlib.sha256(data).digest() + data)
                scratch.replace(scratch.with_name(self._name))
            finally:
                scratch.unlink(missing_ok=True)
