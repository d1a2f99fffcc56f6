"""What the research formats share: rows of words, and errors that name the row."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from switchopt.instances.errors import InputError, NetworkError, join_messages
from switchopt.instances.formats.assumptions import Assumptions
from switchopt.instances.formats.text import read_text
from switchopt.instances.network import Bus, Line, Network
from switchopt.instances.network.checks import MAX_BUSES, MAX_LINES, find_flaws
from switchopt.instances.network.loops import with_open_lines


@dataclass(frozen=True, slots=True)
class Row:
    path: Path
    row_number: int
    words: list[str]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, row {self.row_number}: {cause}")

    def require(self, count: int) -> None:
        if len(self.words) < count:
            raise self.error(f"expected {count} fields, found {len(self.words)}")

    def number(self, position: int) -> float:
        self.require(position + 1)
        try:
            value = float(self.words[position])
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"field {position + 1}, {self.words[position][:40]!r}, is not a finite number")
        return value


def read_rows(path: Path, encoding: str | None) -> Iterator[Row]:
    text = read_text(path, encoding)
    if text.count("\n") > MAX_BUSES + MAX_LINES:
        raise InputError(f"{path}: more than the limit of {MAX_BUSES:,} buses")
    for number, line in enumerate(text.split("\n"), 1):
        if words := line.split():
            yield Row(path, number, words)


def build_network(
    path: Path, buses: Sequence[tuple[Bus, Row]], lines: Sequence[tuple[Line, Row]], assumed: Assumptions
) -> Network:
    own_buses, own_lines = [bus for bus, _ in buses], [line for line, _ in lines]
    if (assumed.open or assumed.open_loops) and not find_flaws(own_buses, own_lines, ()):
        own_lines = with_open_lines(str(path), own_buses, own_lines, (), assumed.open, assumed.open_loops)
    try:
        return Network(own_buses, own_lines, name=path.stem)
    except NetworkError as error:
        rows = {"buses": [row for _, row in buses], "lines": [row for _, row in lines]}
        messages = [
            f"{path}: {flaw.message}"
            if flaw.position is None
            else str(rows[flaw.table][flaw.position].error(flaw.message))
            for flaw in error.flaws
        ]
        raise InputError(join_messages(messages)) from error
