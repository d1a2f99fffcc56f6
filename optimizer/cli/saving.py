"""Writing the files of a finished run."""

from collections.abc import Callable, Iterable

from switchopt.instances.errors import InputError
from switchopt.instances.files import check_writable


def check_outputs(paths: Iterable[str | None], exports: Iterable[str] = ()) -> None:
    """Fail before a long run, not after it."""
    for path in filter(None, paths):
        check_writable(path)
    for path in exports:
        from switchopt.report.export import check_export  # brings in numba

        check_export(path)


def save_all(writers: Iterable[tuple[str | None, Callable[[str], object]]]) -> None:
    """Each that has a path. One that fails does not keep the others from being written."""
    failures = []
    for path, write in writers:
        try:
            if path:
                write(path)
        except InputError as error:
            failures.append(str(error))
    if failures:
        raise InputError("\n".join(failures))
