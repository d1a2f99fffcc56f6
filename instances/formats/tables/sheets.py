"""Between a network and its three tables of cells. CSV folders and workbooks both come through here."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from switchopt.instances.errors import Flaw, InputError, NetworkError, join_messages, some
from switchopt.instances.formats.assumptions import Assumptions
from switchopt.instances.formats.tables import cells
from switchopt.instances.formats.tables.columns import (
    COLUMNS,
    DASHES,
    OPTIONAL_TABLES,
    RECORDS,
    Column,
    column_named,
    count_known,
    warn_of_unknown,
)
from switchopt.instances.formats.tables.money import PRICES, VALUES, Money
from switchopt.instances.network import MANUAL_SWITCHING_H, PROTECTIVE_KINDS, Bus, Device, Item, Level, Line, Network
from switchopt.instances.network.checks import (
    DEVICE_KINDS,
    MAX_BUSES,
    MAX_DEVICES,
    MAX_ITEMS,
    MAX_LEVELS,
    MAX_LINES,
    find_catalogue_flaws,
    find_flaws,
    find_level_flaws,
    tidy_name,
)
from switchopt.instances.network.loops import with_open_lines
from switchopt.instances.network.records import Fact, Observation, ZoneFit, find_history_flaws, iso_date
from switchopt.instances.notices import Bearing, warn

MAX_TITLE_ROWS = 50
MAX_ROWS = {
    "buses": MAX_BUSES,
    "lines": MAX_LINES,
    "devices": MAX_DEVICES,
    "catalogue": MAX_ITEMS,
    "levels": MAX_LEVELS,
} | dict.fromkeys(RECORDS, MAX_DEVICES)
_RECORD_TYPES = {"history": Observation, "about": Fact, "fit": ZoneFit, "observed": Observation}

# For a cell that cannot be read, so that the other checks still run and do not blame its neighbours.
_STAND_INS = {"id": "?", "word": "?", "text": "", "flag": True, "number": math.nan}
# Text, a number that a workbook has already parsed, or the reason why a workbook's cell is unusable.
Cell = str | float | cells.CellError
_Body = tuple[dict[Column, int], int]
_TOTAL = re.compile(r"(grand )?(totals?|sums?|summe|gesamt|totale|totaal|somme|suma|\u03c3)( \w+)?[:.]?")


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
        if table in ("catalogue", "levels", *RECORDS) and not getattr(network, table):
            continue
        if table == "history":  # It has the columns of one of its forms.
            columns = tuple(
                own for own in columns if any(getattr(row, own.field) not in (None, "") for row in network.history)
            )
        rows = [[getattr(item, column.field) for column in columns] for item in getattr(network, table)]
        yield table, [[column.heading for column in columns], *rows]


def _parse_sheets(sheets: dict[str, Sheet], errors: list[str]) -> dict[str, _Table]:
    bodies = {table: _find_body(table, sheet, errors) for table, sheet in sheets.items()}
    if errors:
        raise InputError(join_messages(errors))
    _drop_units_and_totals(sheets, bodies, errors)
    _drop_currencies(sheets, bodies)
    marks = {table: _decimal_marks(sheets[table], *bodies[table]) for table in sheets}
    tables = {table: _Table(table) for table in COLUMNS}
    for table, sheet in sheets.items():
        alike = [marks[other] for other in sheets if sheets[other].usual_decimal_mark == sheet.usual_decimal_mark]
        style = cells.DecimalStyle(marks[table] or set().union(*alike), sheet.usual_decimal_mark)
        tables[table] = _parse(table, sheet, *bodies[table], style, errors)
    return tables


def _located(tables: dict[str, _Table], errors: list[str], flaws: Sequence[Flaw]) -> InputError:
    """A cell that could not be read has its error already."""
    unread = {message.partition(": ")[0] for message in errors}
    places = ((tables[flaw.table].locate(flaw.position, flaw.column), flaw) for flaw in flaws)
    return InputError(
        join_messages(errors + [f"{where}: {flaw.message}" for where, flaw in places if where not in unread])
    )


def catalogue_from_sheet(sheet: Sheet) -> tuple[Item, ...]:
    errors: list[str] = []
    tables = _parse_sheets({"catalogue": sheet}, errors)
    catalogue = tuple(Item(**record) for record in tables["catalogue"].records)
    if (flaws := find_catalogue_flaws(catalogue)) or errors:
        raise _located(tables, errors, flaws)
    if not catalogue:
        raise InputError(f"{sheet.where}: it lists no item")
    return catalogue


def records_from_sheet(table: str, sheet: Sheet) -> tuple[Any, ...]:
    errors: list[str] = []
    tables = _parse_sheets({table: sheet}, errors)
    for record in (record for record in tables[table].records if "date" in record):
        record["date"] = iso_date(record["date"])
    records: tuple[Any, ...] = tuple(_RECORD_TYPES[table](**record) for record in tables[table].records)
    if (flaws := find_history_flaws(records) if table == "history" else []) or errors:
        raise _located(tables, errors, flaws)
    return records


def _records(sheets: dict[str, Sheet]) -> dict[str, Any]:
    found = {}
    for table in (table for table in RECORDS if table in sheets):
        try:
            found[table] = records_from_sheet(table, sheets[table])
        except InputError as error:
            warn(f"the table {table} is ignored: {error}")
    return found


def network_from_sheets(sheets: dict[str, Sheet], name: str, assumptions: Assumptions = Assumptions()) -> Network:
    errors: list[str] = []
    tables = _parse_sheets({table: sheet for table, sheet in sheets.items() if table not in RECORDS}, errors)
    _match_ids(tables)
    buses = [Bus(**record) for record in tables["buses"].records]
    lines = [Line(**record) for record in tables["lines"].records]
    _drop_disconnectors(tables["devices"], {line.id for line in lines if line.normally_open})
    devices = [Device(**record) for record in tables["devices"].records]
    catalogue = [Item(**record) for record in tables["catalogue"].records]
    levels = [Level(**record) for record in tables["levels"].records]
    if errors:
        raise _located(
            tables,
            errors,
            find_flaws(buses, lines, devices) + find_catalogue_flaws(catalogue) + find_level_flaws(levels),
        )
    for table in ("catalogue", "levels"):
        if table in sheets and sheets[table].rows and not tables[table].records:
            warn(f"{sheets[table].where}: it has headings but no rows, so the network has no {table}")
    if (assumptions.open or assumptions.open_loops) and not find_flaws(buses, lines, devices):
        lines = with_open_lines(name, buses, lines, devices, assumptions.open, assumptions.open_loops)
    try:
        network = Network(buses, lines, devices, name, catalogue=catalogue, levels=levels, **_records(sheets))
    except NetworkError as error:
        raise _located(tables, errors, error.flaws) from error
    if untimed := [device.line for device in devices if device.kind == "manual" and device.switching_h is None]:
        warn(
            f"{tables['devices'].where}: manual switches without a switching_h "
            f"are taken to need {MANUAL_SWITCHING_H:g} h ({some(untimed)})",
            Bearing.ASSUMED,
        )
    return network


def _find_body(table: str, sheet: Sheet, errors: list[str]) -> _Body:
    """Where each column is, and the position of the heading row, which may be under a title."""
    tops = [[str(cell) for cell in row] for _, row in sheet.rows[:MAX_TITLE_ROWS]]
    if not tops:
        if table in OPTIONAL_TABLES:
            warn(f"{sheet.where}: it is empty, so the network has no {table}")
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
    found_headings = {column.heading.removesuffix("_per_km") for column in positions}
    if missing := [
        column.heading for column in COLUMNS[table] if column.required and column.heading not in found_headings
    ]:
        found = some(repr(heading[:30]) for heading in tops[top] if heading)
        errors.append(f"{where}: no column {some(missing)}; the headings are {found}")
    return positions, top


def _drop_units_and_totals(sheets: dict[str, Sheet], bodies: dict[str, _Body], errors: list[str]) -> None:
    """Take out a row of units under the headings, and a closing row of sums."""

    def texts(table: str, row: Sequence[Cell]) -> dict[Column, str]:
        found = {column: row[position] for column, position in bodies[table][0].items() if position < len(row)}
        return {column: cells.unprotect(str(cell)) for column, cell in found.items() if cell != ""}

    pairs = (
        {text.casefold() for column, text in texts("lines", row).items() if column.heading in ("from", "to")}
        for _, row in (sheets["lines"].rows if "lines" in sheets else ())
    )
    ends = {end for pair in pairs if len(pair) == 2 for end in pair}
    for table, sheet in sheets.items():
        first = bodies[table][1] + 1
        if len(sheet.rows) > first and _is_of_units(units := texts(table, sheet.rows[first][1]), ends):
            where = f"{sheet.where}, row {sheet.rows.pop(first)[0]}"
            warn(f"{where}: skipped, as a row of units", Bearing.TIDIED)
            errors += [
                f"{where}, column {column.heading}: the unit is given as {unit!r}, but this column is in "
                f"{column.unit.partition('|')[0]}; convert the figures"
                for column, unit in units.items()
                if not column.is_in(unit)
            ]
        if len(sheet.rows) > first:
            last = sheet.rows[-1][1]
            label = next(str(cell) for cell in last if cell != "").casefold()
            filled = [column for column in texts(table, last) if column.required and column.kind != "number"]
            if _TOTAL.fullmatch(label) and (label not in ends if table == "buses" else len(filled) < 2):
                warn(f"{sheet.where}, row {sheet.rows.pop()[0]}: skipped, as a row of totals", Bearing.TIDIED)


def _drop_currencies(sheets: dict[str, Sheet], bodies: dict[str, _Body]) -> None:
    money = Money()
    for table, sheet in sheets.items():
        positions, top = bodies[table]
        headings = {at: column.heading for column, at in positions.items() if column.heading in PRICES + VALUES}
        for index, (number, row) in enumerate(sheet.rows[top + 1 :] if headings else (), top + 1):
            bare = list(row)
            for at in (at for at in headings if at < len(row) and isinstance(row[at], str)):
                try:
                    bare[at] = money.bare(str(row[at]), headings[at])
                except cells.CellError as error:
                    bare[at] = error
            sheet.rows[index] = number, bare
        if money.read_as_thousands:
            warn(f"{sheet.where}: read {some(money.read_as_thousands, 3)} as thousands", Bearing.ASSUMED)
            money.read_as_thousands.clear()


def _is_of_units(texts: dict[Column, str], line_ends: set[str]) -> bool:
    """It holds no figure, names no bus that a line ends at, and has a unit where one belongs or only dashes."""
    figures = [text for column, text in texts.items() if column.kind == "number"]
    names_a_bus = any(text.casefold() in line_ends for column, text in texts.items() if column.kind == "id")
    has_unit = any(column.unit and re.search(r"[^\W\d]", text) for column, text in texts.items())
    dashes = [not text.strip(DASHES) for column, text in texts.items() if column.heading not in PRICES + VALUES]
    has_unit |= len(dashes) > 1 and all(dashes)
    is_device = any(text.casefold() in DEVICE_KINDS for text in texts.values())
    return (
        has_unit
        and not names_a_bus
        and not is_device
        and not any(re.match(r"[-+.,]?\d(?!\s*/)", text) for text in figures)
    )


def _drop_disconnectors(devices: _Table, ties: set[str]) -> None:
    """A switch in the same place as a device that trips can do nothing that this cannot."""
    tripping = {
        (record["line"], record.get("at")): record for record in devices.records if record["kind"] in PROTECTIVE_KINDS
    }
    dropped: list[str] = []
    for position in reversed(range(len(devices.records))):
        record = devices.records[position]
        if record["kind"] in ("manual", "remote") and (kept := tripping.get((record["line"], record.get("at")))):
            if record["line"] in ties:  # both have to close
                usual_h = MANUAL_SWITCHING_H if record["kind"] == "manual" else 0.0
                kept["switching_h"] = max(kept.get("switching_h", 0.0), record.get("switching_h", usual_h))
            dropped.insert(0, f"row {devices.row_numbers.pop(position)}")
            del devices.records[position]
    if dropped:
        warn(
            f"{devices.where}: a switch beside a breaker, recloser or fuse counts as that one device ({some(dropped)})",
            Bearing.TIDIED,
        )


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
        if "failure_rate_per_km" in record and (fault := _apply_rate_per_km(record)):
            errors.append(f"{parsed.locate(-1, fault[0])}: {fault[1]}")
        for column in _needed(table, record):
            if column.field not in record:
                need = ", and a temporary_rate needs its hours" * (column.heading == "temporary_h")
                errors.append(f"{parsed.locate(-1, column.heading)}: the cell is empty{need}")
                record[column.field] = _STAND_INS[column.kind]
        parsed.records.append(record)
    if style.read_as_thousands:
        examples = some(style.read_as_thousands, 3)
        warn(f"{sheet.where}: read {examples} as thousands, since other cells have another decimal mark")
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
    if column.kind == "text":
        return tidy_name(cells.unprotect(text))
    return text.casefold() if column.kind == "word" else text


def _apply_rate_per_km(record: dict[str, Any]) -> tuple[str, str] | None:
    """Turn it into the rate of the whole line. Returns the column and the cause if that cannot be done."""
    per_km = record.pop("failure_rate_per_km")
    if "length_km" not in record:
        if "failure_rate" in record or record.get("normally_open"):
            return None
        record["failure_rate"] = 0.0
        return "length_km", "failure_rate_per_km needs a length"
    rate = per_km * record["length_km"]
    if math.isnan(rate):  # one of the two cells has its own error
        record.setdefault("failure_rate", 0.0)
    elif not math.isclose(record.setdefault("failure_rate", rate), rate, rel_tol=0.01, abs_tol=1e-4):
        return "failure_rate", f"it differs from failure_rate_per_km times length_km ({rate:g}); give only one"
    return None


def _needed(table: str, record: dict[str, Any]) -> Sequence[Column]:
    """The cells that may not be blank. A blank load is none, and a tie needs no failure data."""
    columns = COLUMNS[table]
    if table == "buses":
        return (*columns[:2], Column("repair_h")) if record.get("failure_rate", 0) > 0 else columns[:2]
    if table == "lines":
        temporary = (Column("temporary_h"),) if record.get("temporary_rate", 0) > 0 else ()
        return columns[:3] if record.get("normally_open") else (*columns[:5], *temporary)
    return [column for column in columns if column.required]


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
    """Let 7 or 7.0 refer to the bus 007, and b1 to B1, where no other bus can be meant."""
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
            by_loose_id[cells.loose_id(identifier).casefold()].append(identifier)
        matched = {}
        for record in strays:
            meant = by_loose_id[cells.loose_id(record[name]).casefold()]
            meant = [other for other in meant if cells.loose_id(other) == cells.loose_id(record[name])] or meant
            if len(meant) == 1:
                matched[f"{record[name]} as {meant[0]}"] = record[name] = meant[0]
        if matched:
            warn(f"{tables[table].where}: read {some(matched, 3)}", Bearing.ASSUMED)
