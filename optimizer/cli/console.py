"""What people see: tables on stdout, and notices and progress on stderr."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from rich import box, progress, table
from rich.console import Console

from switchopt.instances.errors import log
from switchopt.results.display import INDEX_NAMES, Table, format_cell

if TYPE_CHECKING:
    from switchopt.heuristics.multistart import Progress

_LINE_EVERY_S = 5.0


def _console(*, stderr: bool = False) -> Console:
    # Without markup, an id such as [red] stays text.
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    return console


def say(text: str, style: str = "") -> None:
    _console().print(text, style=style, soft_wrap=True)


def show_table(rows: Table) -> None:
    """Columns that are empty throughout are left out."""
    if not rows:
        return
    keys = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    shown = table.Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for key in keys:
        numeric = any(isinstance(row[key], (int, float)) for row in rows)
        shown.add_column(INDEX_NAMES.get(key, key), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        shown.add_row(*(format_cell(row[key]) for key in keys))
    _console().print(shown)


class _Notices(logging.Handler):
    """Each warning once, and the progress of compilation: in a bar, or in a line every few seconds."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()
        self._compiling = ExitStack()
        self._update: Callable[..., None] | None = None
        self._next_line_s = time.monotonic() + _LINE_EVERY_S

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if "done" in vars(record):
            self._show_compilation(message, vars(record)["done"], vars(record)["total"])
        elif record.levelno < logging.WARNING:
            print(message, file=sys.stderr)
        elif message not in self._said:
            self._said.add(message)
            print(f"warning: {message}", file=sys.stderr)

    def _show_compilation(self, message: str, done: int, total: int) -> None:
        self._update = self._update or self._compiling.enter_context(bar(message))
        self._update(description=message, completed=done, total=total)
        if done == total:
            self.end_bar()
        elif time.monotonic() >= self._next_line_s and not sys.stderr.isatty():
            self._next_line_s = time.monotonic() + _LINE_EVERY_S
            print(message, file=sys.stderr)

    def end_bar(self) -> None:
        self._compiling.close()
        self._update = None


@contextmanager
def notices_on_stderr() -> Iterator[None]:
    handler = _Notices()
    log.addHandler(handler)
    for name in ("switchopt.compiling", "switchopt.reading"):
        logging.getLogger(name).setLevel(logging.INFO)
    try:
        yield
    finally:
        handler.end_bar()
        log.removeHandler(handler)


_showing: list[progress.Progress] = []  # a terminal has room for one live display, which bars share


@contextmanager
def bar(description: str) -> Iterator[Callable[..., None]]:
    """A progress bar, if stderr is a terminal. Yields the function that updates it."""
    with ExitStack() as ending:
        if not _showing:
            console = _console(stderr=True)
            columns = (
                progress.SpinnerColumn(),
                progress.BarColumn(20),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.description}", markup=False),
            )
            display = progress.Progress(
                *columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
            )
            _showing.append(ending.enter_context(display))
            ending.callback(_showing.clear)
        shown = _showing[0]
        task = shown.add_task(description, total=None)
        ending.callback(shown.remove_task, task)
        yield lambda **changes: shown.update(task, **changes)


@contextmanager
def watching(time_limit_s: float | None, starts: int | None = None) -> Iterator[Callable[[Progress], None]]:
    """Show the best plan and the bound as they change: in a bar, or in a line every few seconds."""
    next_line_s = _LINE_EVERY_S
    with bar("starting") as update:

        def watch(news: Progress) -> None:
            nonlocal next_line_s
            text = news.phase + ("" if news.best is None else f"  best {news.best:,.7g}")
            if news.best and news.lower_bound:
                text += f"  bound {news.lower_bound:,.7g}  gap {max(1 - news.lower_bound / news.best, 0):.2%}"
            done, total = (news.seconds, time_limit_s) if time_limit_s else (news.starts, starts)
            update(description=text, completed=done, total=total)
            if news.seconds >= next_line_s and not sys.stderr.isatty():
                next_line_s = news.seconds + _LINE_EVERY_S
                print(f"{news.seconds:.0f} s  {text}", file=sys.stderr)

        yield watch


@contextmanager
def counting() -> Iterator[Callable[[str, int, int], None]]:
    """Show how many of how many are done: in a bar, or in a line every few seconds."""
    next_line_s = time.monotonic() + _LINE_EVERY_S
    with bar("starting") as update:

        def count(task: str, done: int, total: int) -> None:
            nonlocal next_line_s
            update(description=f"{task}: {done} of {total}", completed=done, total=total)
            if time.monotonic() >= next_line_s and not sys.stderr.isatty():
                next_line_s = time.monotonic() + _LINE_EVERY_S
                print(f"{task}: {done} of {total}", file=sys.stderr)

        yield count
