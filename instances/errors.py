"""Errors that the user can mend, and the log that carries warnings."""

import importlib
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType

log = logging.getLogger("switchopt")

MAX_ERRORS_SHOWN = 50


class InputError(ValueError):
    """A file, a network or an option is wrong. The message names the culprit."""


@dataclass(frozen=True)
class Flaw:
    """One thing wrong with a network, located so that a reader can add the file and row."""

    table: str
    position: int | None
    column: str | None
    message: str


class NetworkError(InputError):
    """Everything that is wrong with a network, at once."""

    def __init__(self, flaws: Sequence[Flaw]) -> None:
        super().__init__(join_messages([flaw.message for flaw in flaws]))
        self.flaws = tuple(flaws)

    def __reduce__(self) -> tuple[type, tuple]:
        return NetworkError, (self.flaws,)


def join_messages(messages: Sequence[str]) -> str:
    if len(messages) == 1:
        return messages[0]
    shown = [f"{len(messages)} problems:", *(f"  {message}" for message in messages[:MAX_ERRORS_SHOWN])]
    if len(messages) > MAX_ERRORS_SHOWN:
        shown.append(f"  ... and {len(messages) - MAX_ERRORS_SHOWN} more")
    return "\n".join(shown)


def some(names: Iterable[object], most: int = 8) -> str:
    """A list for a message, cut short when it is long."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f'this needs {module}: in the switchopt folder, run pip install ".[{extra}]"') from error


def printable(text: str) -> str:
    """The name of a file can hold bytes that are no UTF-8, which no output takes."""
    return text.encode("utf-8", "replace").decode()
