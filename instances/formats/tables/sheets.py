"""Between a network and its three tables of cells. CSV folders and workbooks both come through here."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from switchopt.instances.errors import Flaw, InputError, NetworkError, join_messages, log, some
from switchopt.instances.formats.tables import cells
from switchopt.instances.formats.tables.columns import COLUMNS, Column, column_named, count_known, warn_of_unknown
from switchopt.instances.network import MANUAL_SWITCHING_H, Bus, Device, Line, Network
from switchopt.instances.network.checks import MAX_BUSES, MAX_DEVICES, MAX_LINES, find_flaws

MAX_TITLE_ROWS = 50
MAX_ROWS = {"buses": MAX_BUSES, "lines": MAX_LINES, "devices": MAX_DEVICES}

# For a cell that cannot be read, so that the other checks still run and do not blame its neighbours.
_STAND_INS = {"id": "?", "word": "?", "flag": True, "number": math.nan}
# Text, a number that a workbook has already parsed, or the reason why a workbook's cell is unusable.
Cell = str | float | cells.CellError


@dataclass
class Sheet:
    where: str  # names the file, and the sheet in a workbook
    rows: list[tuple[int, Sequence[Cell]]]  # with their numbers as the user sees them
    usual_decimal_mark: str | None = None
    from_csv: bool = True

    def add(self, table: str, number: int, row: Sequence[Cell]) -> None:
        if any(cell != "" for cell in row):
            self.rows.append((number, row))
        if len(self.rows) > MAX_ROWS[table] + MAX_TITLE_ROWS:
            raise InputError(f"{self.where}: more than the limit of {MAX_ROWS[table]:,} {table}")


@dataclass
class _Table:
    where: str
    row_numbers: list[int] = field(default_factory=list)
    records: list[dict[str, Any]] = field(default_factory=list)

    def locate(self, position: int | None, column: str | None) -> str:
        row = "" if position is None else f", row {self.row_numbers[position]}"
        return f"{self.where}{row}" + (f", column {column}" if column else "")


def network_to_tables(network: Network) -> Iterator[tuple[str, list[list[Any]]]]:
    """Each table with its heading row and every column, so that it serves as a template."""
    for table, columns in COLUMNS.items():
        rows = [[getattr(item, column.field) for column in columns] for item in getattr(network, table)]
        yield table, [[column.heading for column in columns], *rows]


def network_from_sheets(sheets: dict[str, Sheet], name: str) -> Network:
    errors: list[str] = []
    bodies = {table: _find_body(table, sheet, errors) for table, sheet in sheets.items()}
    if errors:
        raise InputError(join_messages(errors))

    marks = {table: _decimal_marks(sheets[table], *bodies[table]) for table in sheets}
    tables = {"devices": _Table("devices")}
    for table, sheet in sheets.items():
        alike = [marks[other] for other in sheets if sheets[other].usual_decimal_mark == sheet.usual_decimal_mark]
        style = cells.DecimalStyle(marks[table] or set().union(*alike), sheet.usual_decimal_mark)
        tables[table] = _parse(table, sheet, *bodies[table], style, errors)
    _match_ids(tables)

    buses = [Bus(**record) for record in tables["buses"].records]
    lines = [Line(**record) for record in tables["lines"].records]
    devices = [Device(**record) for record in tables["devices"].records]
    flaws: Sequence[Flaw]
    try:
        network = Network(buses, lines, devices, name) if not errors else None
        flaws = [] if network else find_flaws(buses, lines, devices)
    except NetworkError as error:
        network, flaws = None, error.flaws
    if network is None:
        unread = {message.partition(": ")[0] for message in errors}
        for flaw in flaws:
            where = tables[flaw.table].locate(flaw.position, flaw.column)
            if where not in unread:
                errors.append(f"{where}: {flaw.message}")
        raise InputError(join_messages(errors))
    if untimed := [device.line for device in devices if device.kind == "manual" and device.switching_h is None]:
        log.warning(
            f"{tables['devices'].where}: manual switches without a switching_h "
            f"are taken to need {MANUAL_SWITCHING_H:g} h ({some(untimed)})"
        )
    return network


def _find_body(table: str, sheet: Sheet, errors: list[str]) -> tuple[dict[Column, int], int]:
    """Where each column is, and the position of the heading row, which may be under a title."""
    tops = [[str(cell) for cell in row] for _, row in sheet.rows[:MAX_TITLE_ROWS]]
    if not tops:
        if table == "devices":
            log.warning(f"{sheet.where}: it is empty, so the network has no devices")
        else:
            errors.append(f"{sheet.where}: it is empty")
        return {}, 0
    top = max(range(len(tops)), key=lambda position: count_known(table, tops[position]))
    where = f"{sheet.where}, row {sheet.rows[top][0]}"
    positions: dict[Column, int] = {}
    for position, heading in enumerate(tops[top]):
        column = column_named(table, heading)
        if column in positions:
            errors.append(f"{where}: the column {heading!r} is there twice")
        elif column:
            positions[column] = position
    if positions:
        warn_of_unknown(sheet.where, table, tops[top])
    if missing := [column.heading for column in COLUMNS[table] if column.required and column not in positions]:
        found = some(repr(heading[:30]) for heading in tops[top] if heading)
        errors.append(f"{where}: no column {some(missing)}; the headings are {found}")
    return positions, top


def _decimal_marks(sheet: Sheet, positions: dict[Column, int], top: int) -> set[str]:
    numeric = [position for column, position in positions.items() if column.kind == "number"]
    found = (row[position] for _, row in sheet.rows[top + 1 :] for position in numeric if position < len(row))
    return cells.decimal_marks(cells.unprotect(cell) for cell in found if isinstance(cell, str))


def _parse(
    table: str, sheet: Sheet, positions: dict[Column, int], top: int, style: cells.DecimalStyle, errors: list[str]
) -> _Table:
    parsed = _Table(sheet.where)
    headings = sheet.rows[top][1] if sheet.rows else ()
    width = max((position + 1 for position, heading in enumerate(headings) if heading != ""), default=0)
    for number, row in sheet.rows[top + 1 :]:
        if row == headings:
            continue
        parsed.row_numbers.append(number)
        if sheet.from_csv and any(row[width:]):
            errors.append(f"{sheet.where}, row {number}: more cells than headings; is a decimal comma unquoted?")
        record: dict[str, Any] = {}
        for column, position in positions.items():
            cell = row[position] if position < len(row) else ""
            if cell == "":
                continue
            try:
                record[column.field] = _parse_cell(cell, column, style)
            except cells.CellError as error:
                errors.append(f"{parsed.locate(-1, column.heading)}: {error}")
                record[column.field] = _STAND_INS[column.kind]
        for column in _needed(table, record):
            if column.field not in record:
                errors.append(f"{parsed.locate(-1, column.heading)}: the cell is empty")
                record[column.field] = _STAND_INS[column.kind]
        parsed.records.append(record)
    if style.read_as_thousands:
        examples = some(style.read_as_thousands, 3)
        log.warning(f"{sheet.where}: read {examples} as thousands, since other cells have another decimal mark")
    _clean_ids(parsed, [column.field for column in positions if column.kind == "id"])
    return parsed


def _parse_cell(cell: Cell, column: Column, style: cells.DecimalStyle) -> Any:
    if isinstance(cell, cells.CellError):
        raise cell
    if column.kind == "number":
        number = style.parse(cells.unprotect(cell)) if isinstance(cell, str) else cell
        return int(number) if column.heading == "customers" and number.is_integer() else number
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    if column.kind == "flag":
        return cells.parse_flag(cells.unprotect(text))
    return text.casefold() if column.kind == "word" else text


def _needed(table: str, record: dict[str, Any]) -> Sequence[Column]:
    """The cells that may not be blank. A blank load is none, and a tie needs no failure data."""
    columns = COLUMNS[table]
    if table == "buses":
        return (*columns[:2], Column("repair_h")) if record.get("failure_rate", 0) > 0 else columns[:2]
    if table == "lines":
        return columns[:3] if record.get("normally_open") else columns[:5]
    return columns[:2]


def _clean_ids(table: _Table, fields: list[str]) -> None:
    """Turn 12.0 back into 12, unless the ids are of the kind 1.0, 1.1, 1.2 or 12 is there too."""
    names = {record["id"] for record in table.records if "id" in record}
    pointed = {name: whole[1] for name in names if (whole := cells.WHOLE_WITH_POINT.fullmatch(name))}
    decimals = any(name not in pointed and "." in name and name.replace(".", "", 1).isdigit() for name in names)
    if decimals or not names.isdisjoint(pointed.values()):
        pointed = {}
    for record in table.records:
        if record.get("id") in pointed:
            record["id"] = pointed[record["id"]]
        for name in fields:
            if name in record:
                record[name] = cells.unprotect(record[name])


def _match_ids(tables: dict[str, _Table]) -> None:
    """Let 7 or 7.0 refer to the bus 007, where no other bus can be meant."""
    references = (
        ("lines", "from_bus", "buses"),
        ("lines", "to_bus", "buses"),
        ("devices", "at", "buses"),
        ("devices", "line", "lines"),
    )
    for table, name, target in references:
        known = {record["id"] for record in tables[target].records}
        strays = [record for record in tables[table].records if name in record and record[name] not in known]
        if not strays:
            continue
        by_loose_id = defaultdict(list)
        for identifier in known:
            by_loose_id[cells.loose_id(identifier)].append(identifier)
        matched = {}
        for record in strays:
            meant = by_loose_id[cells.loose_id(record[name])]
            if len(meant) == 1:
                matched[f"{record[name]} as {meant[0]}"] = record[name] = meant[0]
        if matched:
            log.warning(f"{tables[table].where}: read {some(matched, 3)}")
