"""A network as a folder of CSV files."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

from switchopt.instances.errors import InputError
from switchopt.instances.files import make_folder, replacing, write_text
from switchopt.instances.formats.assumptions import Reading
from switchopt.instances.formats.tables.cells import protect
from switchopt.instances.formats.tables.columns import COLUMNS, OPTIONAL_TABLES, RECORDS, count_known, table_meant
from switchopt.instances.formats.tables.sheets import (
    MAX_ROWS,
    MAX_TITLE_ROWS,
    Sheet,
    network_from_sheets,
    network_to_tables,
)
from switchopt.instances.formats.text import read_text
from switchopt.instances.network import Network
from switchopt.instances.notices import warn

_DECIMAL_MARK_BY_DELIMITER = {",": ".", ";": ",", "\t": None, "|": None}


def read_csv_folder(folder: Path, reading: Reading) -> Network:
    files = sorted(folder.iterdir())
    sheets = {}
    for table in COLUMNS:
        paths = [path for path in files if path.name.casefold() == f"{table}.csv"]
        if len(paths) > 1:
            raise InputError(f"{folder}: both {paths[0].name} and {paths[1].name} are there; keep one")
        if paths:
            sheets[table] = read_sheet(table, paths[0], reading.encoding)
        elif table not in OPTIONAL_TABLES:
            raise InputError(f"{folder}: there is no {table}.csv in this folder")
        elif similar := [path.name for path in files if table_meant(path.name) == table]:
            warn(f"{folder}: {similar[0]} is ignored: did you mean {table}.csv?")
    return network_from_sheets(sheets, folder.resolve().name, reading.assumptions)


def read_sheet(table: str, path: Path, encoding: str | None) -> Sheet:
    text = read_text(path, encoding)
    if text.count("\n") > MAX_ROWS[table] + 1_100_000:  # a spreadsheet may add a sheetful of empty rows
        raise InputError(f"{path}: more than the limit of {MAX_ROWS[table]:,} {table}")
    top = [line for line in text[:200_000].split("\n") if line.strip(" ,;\t")][:MAX_TITLE_ROWS]
    delimiter = max(
        _DECIMAL_MARK_BY_DELIMITER,
        key=lambda mark: max((count_known(table, line.split(mark)) for line in top), default=0),
    )
    sheet = Sheet(str(path), [], _DECIMAL_MARK_BY_DELIMITER[delimiter])
    # Strict, because a quote left open would silently swallow the rows after it.
    reader = csv.reader(_without_padding(text, delimiter), delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for row in reader:
            sheet.add(table, number, [cell.strip() for cell in row])
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: broken quoting or not CSV ({error})") from error
    return sheet


def _without_padding(text: str, delimiter: str) -> Iterable[str]:
    padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')
    return (padding.sub('"', line) if '" ' in line and '""' not in line else line for line in io.StringIO(text))


def write_csv_folder(network: Network, folder: Path) -> None:
    replaces_one = (make_folder(folder) / "buses.csv").exists()
    # All are written before any takes the place of an old one.
    with ExitStack() as pending:
        for table, rows in network_to_tables(network):
            scratch = pending.enter_context(replacing(folder / f"{table}.csv"))
            scratch.write_text(csv_text(rows), encoding="utf-8", newline="")
    for table in (
        "catalogue",
        "levels",
        *RECORDS * replaces_one,
    ):  # or those of the network that was there would become this one's
        if not getattr(network, table) and (stale := folder / f"{table}.csv").is_file():
            write_text(stale.with_name(f"old-{stale.name}"), read_text(stale))
            stale.unlink()
            warn(f"{stale} is no part of this network, and is now old-{stale.name}")


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """CSV in which text stays text. A byte-order mark tells spreadsheets where it is not ASCII."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([_format(cell) for cell in row] for row in rows)
    text = buffer.getvalue()
    return text if text.isascii() else f"\ufeff{text}"


def _format(cell: object) -> object:
    if isinstance(cell, bool):
        return int(cell)
    if isinstance(cell, float):
        return int(cell) if math.isfinite(cell) and cell.is_integer() else float(cell)
    return protect(cell) if isinstance(cell, str) else cell
