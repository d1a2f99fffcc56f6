"""A network as an Excel workbook with a sheet for each table."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

from switchopt.instances.errors import InputError, import_extra, some
from switchopt.instances.files import read_bytes, replacing
from switchopt.instances.formats.assumptions import Reading
from switchopt.instances.formats.tables.cells import WHOLE_WITH_POINT, CellError, protect
from switchopt.instances.formats.tables.columns import COLUMNS, table_meant
from switchopt.instances.formats.tables.sheets import Cell, Sheet, network_from_sheets, network_to_tables
from switchopt.instances.network import Network
from switchopt.instances.notices import warn

MAX_UNPACKED_BYTES = 2_000_000_000
MAX_SHEET_ROWS = 1_048_576
MAX_COLUMNS = 1000
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


@contextmanager
def opened(path: Path, *, formulas: bool = False) -> Iterator[Any]:
    """A workbook to read within the block, which turns any damage that shows there into an `InputError`."""
    openpyxl = import_extra("openpyxl", "excel")
    data = read_bytes(path)
    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path}: it unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**9} GB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            yield openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in zipfile, the XML parser or openpyxl
        raise InputError(f"{path}: this is not a readable .xlsx workbook ({error})") from error


def sheet_titles(path: Path) -> list[str]:
    with opened(path) as book:
        return book.sheetnames


def read_workbook(path: Path, reading: Reading) -> Network:
    with opened(path) as values, opened(path, formulas=True) as formulas:
        sheets = {
            table: _read_sheet(table, f"{path}, sheet {title}", values[title], formulas[title])
            for table, title in _find_sheets(path, values.sheetnames).items()
        }
    return network_from_sheets(sheets, path.stem, reading.assumptions)


def read_one_sheet(table: str, path: Path) -> Sheet:
    """The sheet of that name, or the only one."""
    with opened(path) as values, opened(path, formulas=True) as formulas:
        titles = [title for title in values.sheetnames if table_meant(title) == table] or values.sheetnames
        if len(titles) > 1:
            raise InputError(f"{path}: it needs one sheet named {table}; it has {some(values.sheetnames)}")
        return _read_sheet(table, f"{path}, sheet {titles[0]}", values[titles[0]], formulas[titles[0]])


def _find_sheets(path: Path, titles: list[str]) -> dict[str, str]:
    found = {}
    for title in titles:
        table = title.strip().casefold().removesuffix(".csv")
        if table in found:
            raise InputError(f"{path}: two sheets are named {table}")
        if table in COLUMNS:
            found[table] = title
        elif meant := table_meant(table):
            warn(f"{path}: the sheet {title!r} is ignored: did you mean {meant!r}?")
    if missing := [table for table in ("buses", "lines") if table not in found]:
        raise InputError(f"{path}: no sheet named {' or '.join(missing)}; it has {some(titles)}")
    return found


def _read_sheet(table: str, where: str, values: Any, formulas: Any) -> Sheet:
    sheet = Sheet(where, [], from_csv=False)
    # The size that a sheet states for itself is often wrong, and would cut rows off.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for number, (row, raw_row) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        if number > MAX_SHEET_ROWS:
            raise InputError(f"{where}: more rows than a sheet can hold")
        sheet.add(
            table,
            number,
            [
                _read_cell(*pair, takes_dates=table == "history")
                for pair in zip(row[:MAX_COLUMNS], raw_row, strict=False)
            ],
        )
    return sheet


def _read_cell(cell: Any, raw: Any, *, takes_dates: bool) -> Cell:
    value = cell.value
    if value is None:
        if raw.data_type == "f" and cell.data_type not in ("s", "str"):
            return CellError("a formula without a stored result: open the workbook and save it again")
        return ""
    if cell.data_type == "e":
        return CellError(f"the cell holds the error {value}")
    if isinstance(value, str):
        # A typed 12.0 is taken for a mangled 12, unless the cell is marked as text.
        text = value.strip()
        return text if WHOLE_WITH_POINT.fullmatch(text) and not cell.style_array.quotePrefix else protect(text)
    if isinstance(value, bool):
        return str(value)
    if takes_dates and isinstance(value, date):
        return value.isoformat()[:10]
    if not isinstance(value, (int, float)):
        return CellError(f"the cell holds a date or time ({value}): format it as text or as a number")
    if isinstance(value, int):
        # As text, a long id keeps its digits, and 7 shown as 007 its zeros.
        return str(value).zfill(len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0)
    return value


def write_workbook(network: Network, path: Path) -> None:
    if max(len(network.lines), len(network.devices)) >= MAX_SHEET_ROWS:
        raise InputError(f"{path}: the network has more rows than a sheet can hold; write a CSV folder")
    write_sheets(network_to_tables(network), path)


def write_sheets(sheets: Iterable[tuple[str, Iterable[Sequence[object]]]], path: Path, width: int = 14) -> None:
    """Each has a title, and rows under a heading. Text stays text, even if it looks like a formula."""
    openpyxl = import_extra("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)
    with replacing(path) as scratch:
        for title, rows in sheets:
            sheet = book.create_sheet(title)
            sheet.freeze_panes = "A2"
            for letter in "ABCDEFGHIJKLMNOPQRSTUV":
                sheet.column_dimensions[letter].width = width
            for row in rows:
                sheet.append([_exact(openpyxl.cell.WriteOnlyCell(sheet), value) for value in row])
        book.save(scratch)


def _exact(cell: Any, value: object) -> Any:
    if value == "":
        cell.value = None
    elif isinstance(value, str):
        text = _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", value)
        cell.value, cell.data_type, cell.quotePrefix = text, "s", True
    elif isinstance(value, float):
        # openpyxl would write 16 digits, and some floats need 17.
        cell.value, cell.data_type = repr(float(value)), "n"
    else:
        cell.value = value
    return cell
