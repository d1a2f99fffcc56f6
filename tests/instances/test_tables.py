"""CSV folders and workbooks, as people save them."""

import csv
import io
import os
import re
import sys
import zipfile
from contextlib import suppress
from dataclasses import replace
from datetime import date

import openpyxl
import pytest
from factories import random_network
from hypothesis import given, settings
from hypothesis import strategies as st

from switchopt import Bus, Device, InputError, Line, Network, evaluate, load_catalogue, load_network, save_network
from switchopt.instances import files
from switchopt.instances.formats.tables import sheets as tables

NETWORK = Network(
    [
        Bus("Süd", 10.5, source=True, capacity_kva=8000),
        Bus("007", 10.5, p_kw=1250.5, q_kvar=-30, customers=12),
        Bus("12", 10.5, p_kw=400),
    ],
    [
        Line("Ö1", "Süd", "007", 0.05, 2.5, ampacity_a=300),
        Line("12", "007", "12", 0.125, 4, candidate=False),
        Line("T", "12", "Süd", normally_open=True),
    ],
    [Device("Ö1", "breaker", "Süd"), Device("12", "manual", "12", 0.75), Device("12", "fuse", "007")],
)
CLEAN = {
    "buses": [
        ["id", "kv", "source", "p_kw", "q_kvar", "customers", "capacity_kva"],
        ["Süd", 10.5, True, 0, "", "", 8000],
        ["007", 10.5, False, 1250.5, -30, 12, ""],
        ["12", 10.5, False, 400, "", "", ""],
    ],
    "lines": [
        ["id", "from", "to", "failure_rate", "repair_h", "ampacity_a", "normally_open", "candidate"],
        ["Ö1", "Süd", "007", 0.05, 2.5, 300, False, True],
        ["12", "007", "12", 0.125, 4, "", False, False],
        ["T", "12", "Süd", "", "", "", True, ""],
    ],
    "devices": [
        ["line", "kind", "at", "switching_h"],
        ["Ö1", "breaker", "Süd", ""],
        ["12", "manual", "12", 0.75],
        ["12", "fuse", "007", ""],
    ],
}


def each_cell(change):
    return lambda rows: [rows[0], *([change(cell) for cell in row] for row in rows[1:])]


def flags(yes, no):
    return each_cell(lambda cell: (yes if cell else no) if isinstance(cell, bool) else cell)


decimal_commas = each_cell(lambda cell: str(cell).replace(".", ",") if isinstance(cell, float) else cell)

UNTIDY_ROWS = {
    "clean": lambda rows: rows,
    "upper-case headings": lambda rows: [[name.upper() for name in rows[0]], *rows[1:]],
    "spaces in headings": lambda rows: [[f" {name.replace('_', ' ').title()} " for name in rows[0]], *rows[1:]],
    "a title": lambda rows: [["Network data, 2026"], [], ["id"], *rows],
    "empty rows": lambda rows: [[], rows[0], [""] * 4, rows[1], [], *rows[2:], [""] * 9, []],
    "a repeated heading": lambda rows: [*rows[:2], rows[0], *rows[2:]],
    "yes and no": flags("yes", "No"),
    "TRUE and FALSE": flags("TRUE", "FALSE"),
    "1 and 0": flags(1, 0),
    "12 became 12.0": each_cell(lambda cell: "12.0" if cell == "12" else cell),
    "12 became a number": each_cell(lambda cell: 12.0 if cell == "12" else cell),
    "extra columns": lambda rows: [["note", *rows[0], "owner"], *(["a; b, c", *row, "x"] for row in rows[1:])],
    "an empty first column": lambda rows: [["", *row] for row in rows],
    "other column order": lambda rows: [row[::-1] for row in rows],
    "padded cells": each_cell(lambda cell: f" {cell} "),
    "decimal commas": decimal_commas,
    "capital kinds": each_cell(lambda cell: cell.title() if cell in ("fuse", "manual") else cell),
}


def csv_bytes(rows, encoding="utf-8", prefix="", **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return (prefix + text.getvalue()).encode(encoding)


UNTIDY_FILES = {name: lambda rows, change=change: csv_bytes(change(rows)) for name, change in UNTIDY_ROWS.items()} | {
    "byte-order mark": lambda rows: csv_bytes(rows, "utf-8-sig"),
    "UTF-16": lambda rows: csv_bytes(rows, "utf-16", delimiter="\t"),
    "UTF-16 without a mark": lambda rows: csv_bytes(rows, "utf-16-be"),
    "Windows-1252": lambda rows: csv_bytes(rows, "cp1252"),
    "semicolons with decimal commas": lambda rows: csv_bytes(decimal_commas(rows), "cp1252", delimiter=";"),
    "a sep= row": lambda rows: csv_bytes(rows, prefix="sep=;\r\n", delimiter=";"),
    "all quoted": lambda rows: csv_bytes(rows, quoting=csv.QUOTE_ALL),
    "old Mac newlines": lambda rows: csv_bytes(rows, lineterminator="\r"),
}


def write_folder(folder, **changed):
    for table, rows in CLEAN.items():
        content = changed.get(table, rows)
        (folder / f"{table}.csv").write_bytes(content if isinstance(content, bytes) else csv_bytes(content))
    return folder


def write_book(folder, **changed):
    book = openpyxl.Workbook()
    for table, rows in (CLEAN | changed).items():
        sheet = book.create_sheet(table.title())
        for row in rows:
            sheet.append(row)
    book.save(folder / "network.xlsx")
    return folder / "network.xlsx"


def with_cell(table, row, heading, value):
    rows = [list(each) for each in CLEAN[table]]
    rows[row - 1][rows[0].index(heading)] = value
    return {table: rows}


@pytest.mark.parametrize("table", CLEAN)
@pytest.mark.parametrize("form", UNTIDY_FILES)
def test_an_untidy_csv_file_reads_like_the_clean_one(tmp_path, table, form):
    assert load_network(write_folder(tmp_path, **{table: UNTIDY_FILES[form](CLEAN[table])})) == NETWORK


@pytest.mark.parametrize("table", CLEAN)
@pytest.mark.parametrize("form", UNTIDY_ROWS)
def test_an_untidy_sheet_reads_like_the_clean_one(tmp_path, table, form):
    assert load_network(write_book(tmp_path, **{table: UNTIDY_ROWS[form](CLEAN[table])})) == NETWORK


@pytest.mark.parametrize("write", [write_folder, write_book])
def test_a_reference_that_lost_its_zeros_is_matched_aloud(tmp_path, caplog, write):
    assert load_network(write(tmp_path, **with_cell("lines", 2, "to", 7))) == NETWORK
    assert "read 7 as 007" in caplog.text


def test_a_legacy_code_page_is_guessed_aloud_or_named(tmp_path, caplog):
    polish = each_cell(lambda cell: "Łódź" if cell == "Süd" else cell)
    write_folder(tmp_path, **{table: csv_bytes(polish(rows), "cp1250") for table, rows in CLEAN.items()})
    assert load_network(tmp_path, encoding="cp1250").buses[0].id == "Łódź"
    assert not caplog.text
    load_network(tmp_path)
    assert "read as Windows-1252" in caplog.text


@pytest.mark.parametrize("write", [write_folder, write_book])
@pytest.mark.parametrize(
    ("table", "row", "heading", "value", "cause"),
    [
        ("buses", 3, "p_kw", "NaN", "not a finite number"),
        ("buses", 3, "p_kw", "inf", "not a finite number"),
        ("buses", 3, "p_kw", "1e999", "must be a finite number"),
        ("buses", 3, "p_kw", "12 kW", "not a finite number"),
        ("buses", 3, "source", "maybe", "neither yes nor no"),
        ("buses", 3, "customers", 1.5, "whole number"),
        ("lines", 2, "failure_rate", "", "the cell is empty"),
        ("lines", 2, "failure_rate", -0.1, "negative"),
        ("lines", 3, "to", "nowhere", "unknown bus 'nowhere'"),
        ("lines", 4, "id", "12", "repeated"),
        ("devices", 3, "kind", "relay", "none of"),
    ],
)
def test_an_error_names_file_row_column_and_cause(tmp_path, write, table, row, heading, value, cause):
    with pytest.raises(InputError, match=rf"(?i){table}(\.csv)?, row {row}, column {heading}: .*{cause}"):
        load_network(write(tmp_path, **with_cell(table, row, heading, value)))


@pytest.mark.parametrize("heading", ["kv", "source", "p_kw", "customers", "capacity_kva"])
def test_one_bad_cell_gives_one_error(tmp_path, heading):
    with pytest.raises(InputError) as raised:
        load_network(write_folder(tmp_path, **with_cell("buses", 2, heading, "n/a")))
    assert "\n" not in str(raised.value)


def test_all_errors_come_at_once(tmp_path):
    wrong = with_cell("buses", 3, "kv", "?") | with_cell("lines", 3, "to", "Z") | with_cell("devices", 2, "kind", "")
    with pytest.raises(InputError) as raised:
        load_network(write_folder(tmp_path, **wrong))
    for where in ("buses.csv, row 3, column kv", "lines.csv, row 3, column to", "devices.csv, row 2, column kind"):
        assert where in str(raised.value)


@pytest.mark.parametrize(
    ("buses", "cause"),
    [
        (b'id,kv,source,p_kw\nS,11,1,0\nA,11,0,"1,250"\n', "row 3, column p_kw: .* thousands or decimals"),
        (b"id;kv;source;p_kw\nS;11;1;0\nA;11;0;1.250\n", "row 3, column p_kw: .* thousands or decimals"),
        (b"id,kv,source,p_kw\nS,11,1,0\nA,11,0,12,5\n", "row 3: more cells than headings"),
        (b'id,kv,source,p_kw\n"S,11,1,0\nA,11,0,1\n', "row 2: broken quoting"),
        (b"id,kv,source,p_kw,P kW\n", "'P kW' is there twice"),
        (b"id,kv,source,load\n", "no column p_kw"),
        (b"", "it is empty"),
    ],
)
def test_an_ambiguous_file_is_refused(tmp_path, buses, cause):
    write_folder(tmp_path, buses=buses, lines=b"id,from,to,failure_rate,repair_h\nL,S,A,1,2\n", devices=b"")
    with pytest.raises(InputError, match=cause):
        load_network(tmp_path)


@pytest.mark.parametrize(("value", "cause"), [(date(2026, 5, 10), "a date"), ("=1+1", "formula"), ("#REF!", "#REF!")])
def test_a_cell_that_a_spreadsheet_spoilt(tmp_path, value, cause):
    with pytest.raises(InputError, match=f"row 3, column p_kw: .*{cause}"):
        load_network(write_book(tmp_path, **with_cell("buses", 3, "p_kw", value)))


@pytest.mark.parametrize(
    ("changed", "warning"),
    [
        (with_cell("lines", 1, "ampacity_a", "ampacty_a"), "did you mean 'ampacity_a'"),
        (with_cell("buses", 1, "q_kvar", "q_mvar"), "did you mean 'q_kvar'"),
        ({"devices": b""}, "it is empty"),
        (with_cell("lines", 2, "ampacity_a", 0.3), "is it in kA"),
        ({"buses": each_cell(lambda cell: 10500 if cell == 10.5 else cell)(CLEAN["buses"])}, "is it in V"),
        ({"buses": each_cell(lambda cell: 0.4 if cell in (400, 1250.5) else cell)(CLEAN["buses"])}, "is it in MW"),
    ],
)
def test_likely_slips_are_warned_of(tmp_path, caplog, changed, warning):
    load_network(write_folder(tmp_path))
    assert not caplog.text
    load_network(write_folder(tmp_path, **changed))
    assert warning in caplog.text


def test_the_stated_limits(tmp_path, monkeypatch):
    write_folder(tmp_path, buses=CLEAN["buses"] + CLEAN["buses"][1:] * 20)
    monkeypatch.setitem(tables.MAX_ROWS, "buses", 3)
    with pytest.raises(InputError, match="more than the limit of 3 buses"):
        load_network(tmp_path)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        load_network(tmp_path)


AWKWARD_IDS = [
    "=1+1",
    "+3",
    "-x",
    "@a",
    "'=b",
    "'",
    "007",
    "7",
    "12.0",
    "1,0",
    "1e5",
    "TRUE",
    'a "b" ,c',
    "a;b",
    "日本",
]


def named(names):
    buses = [Bus(names[0], 11, source=True), *(Bus(name, 11, p_kw=100) for name in names[1:])]
    lines = [Line(name, names[0], name, 0.1, 2) for name in names[1:]]
    return Network(buses, lines, [Device(name, "fuse", name) for name in names[1:]])


@pytest.mark.parametrize("target", ["folder", "book.xlsx"])
@pytest.mark.parametrize(
    "network", [NETWORK, named(AWKWARD_IDS), load_network("rbts4"), random_network(1, devices=True, capacitors=True)]
)
def test_writing_and_reading_keeps_every_value(tmp_path, target, network):
    save_network(network, tmp_path / target)
    assert load_network(tmp_path / target) == network


texts = st.text(st.characters(categories=["L", "N", "P", "S", "Zs"]) | st.sampled_from("01.,'\" ="), min_size=1)


@pytest.mark.parametrize("target", ["folder", "book.xlsx"])
@given(
    names=st.lists(texts.map(lambda text: text[:20].strip()).filter(bool), min_size=2, max_size=5, unique=True),
    figure=st.floats(0, 1e9) | st.integers(1000, 999_999).map(lambda number: number / 1000),
)
@settings(max_examples=80)
def test_any_id_and_figure_survives(tmp_path, target, names, figure):
    network = named(names)
    network = replace(network, buses=[replace(bus, q_kvar=-figure, x=figure) for bus in network.buses])
    save_network(network, tmp_path / target, overwrite=True)
    assert load_network(tmp_path / target) == network


def test_an_id_that_starts_with_equals_stays_text(tmp_path):
    save_network(named(AWKWARD_IDS), tmp_path / "book.xlsx")
    save_network(named(AWKWARD_IDS), tmp_path / "folder")
    cell = openpyxl.load_workbook(tmp_path / "book.xlsx")["buses"]["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert "\n'=1+1," in (tmp_path / "folder" / "buses.csv").read_text(encoding="utf-8")


def test_nothing_is_overwritten_unasked_or_by_halves(tmp_path, b4):
    save_network(NETWORK, tmp_path)
    with pytest.raises(InputError, match="exists already"):
        save_network(b4, tmp_path)
    with pytest.raises(RuntimeError), files.replacing(tmp_path / "buses.csv") as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert load_network(tmp_path) == NETWORK
    assert len(list(tmp_path.iterdir())) == 3


def test_a_sheet_that_understates_its_size_is_read_whole(tmp_path):
    with zipfile.ZipFile(write_book(tmp_path)) as book, zipfile.ZipFile(tmp_path / "short.xlsx", "w") as short:
        for name in book.namelist():
            short.writestr(name, re.sub(rb'<dimension ref="[^"]*"', b'<dimension ref="A1:B2"', book.read(name)))
    assert load_network(tmp_path / "short.xlsx") == NETWORK


@pytest.mark.parametrize("write", [write_folder, write_book])
@pytest.mark.parametrize(
    ("table", "position", "row", "warning"),
    [
        ("buses", 1, ["", "kV", "yes/no", "[kW]", "kVAr", "-", "(kVA)"], "row 2: skipped, as a row of units"),
        ("lines", 1, ["-", "-", "-", "1/yr", "h", "A"], "row 2: skipped, as a row of units"),
        ("lines", 1, ["", "", "", "failures per year", "hours", "Amps"], "row 2: skipped, as a row of units"),
        ("devices", 1, ["", "", "", "h"], "row 2: skipped, as a row of units"),
        ("buses", 4, ["Total", "", "", 1650.5, -30, 12], "row 5: skipped, as a row of totals"),
        ("lines", 4, ["", "", "Sum:", 0.175], "row 5: skipped, as a row of totals"),
        ("devices", 4, ["Ö1", "manual", "Süd", 1], "counts as that one device (row 5)"),
    ],
)
def test_a_row_that_is_no_data_is_skipped_aloud(tmp_path, write, table, position, row, warning):
    network = load_network(write(tmp_path, **{table: [*CLEAN[table][:position], row, *CLEAN[table][position:]]}))
    assert network == NETWORK
    assert [warning in text for text in network.warnings] == [True]


@pytest.mark.parametrize(("table", "units"), [("buses", ["", "kV", "", "MW"]), ("lines", ["", "", "", "1/km/yr", "h"])])
def test_a_row_that_gives_another_unit_is_refused(tmp_path, table, units):
    with pytest.raises(InputError, match=r"row 2, column \w+: the unit is given as"):
        load_network(write_folder(tmp_path, **{table: [CLEAN[table][0], units, *CLEAN[table][1:]]}))


def test_a_bus_that_is_called_total_stays(tmp_path):
    renamed = each_cell(lambda cell: "Total" if cell == "12" else cell)
    assert (
        load_network(write_folder(tmp_path, **{table: renamed(rows) for table, rows in CLEAN.items()})).load_kw
        == 1650.5
    )


def test_a_reference_in_another_letter_case_is_matched_aloud(tmp_path, caplog):
    assert load_network(write_folder(tmp_path, **with_cell("lines", 2, "from", "SÜD"))) == NETWORK
    assert "read SÜD as Süd" in caplog.text


def test_a_rate_per_km(tmp_path, case_file):
    def read(lines):
        buses = b"id,kv,source,p_kw\nA,11,yes,0\nB,11,no,500\nC,11,no,500\n"
        return load_network(write_folder(tmp_path, buses=buses, lines=lines.encode(), devices=b"line,kind"))

    lines = "id,from,to,failure_rate_per_km,length_km,repair_h\na,A,B,0.065,2,5\nb,B,C,0.065,4,5\n"
    assert evaluate(case_file("rate-per-km")).eens_kwh == pytest.approx(1950)
    assert read(lines).lines[0] == Line("a", "A", "B", repair_h=5, length_km=2, failure_rate_per_km=0.065)
    with pytest.raises(InputError, match="row 3, column length_km: failure_rate_per_km needs a length"):
        read(lines.replace(",4,", ",,"))
    with pytest.raises(InputError, match="row 2, column failure_rate: it differs"):
        read(lines.replace("repair_h", "repair_h,failure_rate").replace(",5\n", ",5,0.26\n"))
    assert "nothing can fail" in read(lines.replace(",2,", ",0,").replace(",4,", ",0,")).warnings[0]


@pytest.mark.parametrize(
    ("table", "heading", "theirs", "unit"),
    [
        ("buses", "q_kvar", "q_mvar", "kvar"),
        ("lines", "repair_h", "repair_min", "hours"),
        ("lines", "failure_rate", "failure_rate_per_mile", "failures per km and year"),
    ],
)
def test_a_hint_names_the_unit(tmp_path, caplog, table, heading, theirs, unit):
    with suppress(InputError):
        load_network(write_folder(tmp_path, **with_cell(table, 1, heading, theirs)))
    assert f"which is in {unit}? If yours is not, convert the figures" in caplog.text


@pytest.mark.parametrize("target", ["folder", "book.xlsx"])
def test_names_and_transformers_survive(tmp_path, target):
    network = random_network(3, ratios=True)
    network = replace(network, lines=[replace(line, name=f"={line.id} Nord") for line in network.lines])
    save_network(network, tmp_path / target)
    assert load_network(tmp_path / target) == network


@pytest.mark.parametrize(
    "rows",
    [
        'name,kind,cost,switching_h\nhand,manual,"$3,000",0.5\nmotor,remote,"USD 9,000.00",0.1',
        "name;kind;cost;switching_h\n-;-;€;-\nhand;manual;3.000 €;0,5\nmotor;remote;9 000,00 EUR;0,1",
        "name;kind;cost\n-;-;-\nhand;manual;kr 3.000,-\nmotor;remote;9000",
    ],
)
def test_prices_with_one_currency(tmp_path, rows):
    (tmp_path / "prices.csv").write_text(rows, encoding="utf-8")
    assert [item.cost for item in load_catalogue(tmp_path / "prices.csv")] == [3000, 9000]


@pytest.mark.parametrize(
    ("price", "cause"), [("$9000", "another currency"), ("9 k€", "not a finite"), ("9k", "not a finite")]
)
def test_a_price_that_cannot_be_compared_is_refused(tmp_path, price, cause):
    (tmp_path / "prices.csv").write_text(f"name,kind,cost\nhand,manual,3000 €\nmotor,remote,{price}", encoding="utf-8")
    with pytest.raises(InputError, match=f"row 3, column cost: .*{cause}"):
        load_catalogue(tmp_path / "prices.csv")


@pytest.mark.parametrize("text", ["", "share,load_scale\n"])
def test_an_empty_optional_table_is_a_warning(tmp_path, text):
    save_network(NETWORK, tmp_path)
    (tmp_path / "levels.csv").write_text(text)
    assert "so the network has no levels" in " ".join(load_network(tmp_path).warnings)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_name_that_is_no_utf_8_can_be_exported(cli):
    save_network(NETWORK, name := os.fsdecode(b"S\xfcd"))
    assert cli("solve -k 1 --export a.xlsx --export a.geojson --report a.html", name).status == 0
