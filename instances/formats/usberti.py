"""The .switch files of Usberti et al., doi:10.1007/s12351-023-00758-w."""

from dataclasses import replace
from pathlib import Path

from switchopt.instances.errors import InputError
from switchopt.instances.formats.assumptions import Reading
from switchopt.instances.formats.words import Row, build_network, read_rows
from switchopt.instances.network import Bus, Line, Network

# The files have no impedances or ratings, so the voltage has no effect.
_NOMINAL_KV = 13.8


def read_usberti(path: Path, reading: Reading) -> Network:
    """A line is named FROM-TO. A bus's theta (hours a year) becomes a rate on its line, with 1 h repairs."""
    rows: dict[str, list[Row]] = {"p": [], "v": [], "e": [], "t": []}
    for row in read_rows(path, reading.encoding):
        if row.words[0] not in rows:
            raise row.error(f"a row starts with p, v, e or t, not {row.words[0][:20]!r}")
        row.require({"p": 5, "v": 6}.get(row.words[0], 3))
        rows[row.words[0]].append(row)
    if len(rows["p"]) != 1:
        raise InputError(f"{path}: expected one p row, found {len(rows['p'])}")
    for position, kind in enumerate("vet", 2):
        if rows["p"][0].number(position) != len(rows[kind]):
            promised = rows["p"][0].words[position]
            raise rows["p"][0].error(f"it promises {promised} {kind} rows, but the file has {len(rows[kind])}")

    buses = [(_bus(row), row) for row in rows["v"]]
    lines = [
        (Line(f"{row.words[1]}-{row.words[2]}", row.words[1], row.words[2], normally_open=kind == "t"), row)
        for kind in "et"
        for row in rows[kind]
    ]
    supply_line = build_network(path, buses, lines, reading.assumptions).topology.supply_line
    for row, line in zip(rows["v"], supply_line, strict=True):
        if line >= 0:
            lines[line] = (replace(lines[line][0], failure_rate=row.number(3), repair_h=1.0), row)
    return build_network(path, buses, lines, reading.assumptions)


def _bus(row: Row) -> Bus:
    customers = row.number(5)
    if not customers.is_integer():
        raise row.error(f"customers must be a whole number, not {customers}")
    if customers == -1:
        return Bus(row.words[1], _NOMINAL_KV, source=True)
    return Bus(row.words[1], _NOMINAL_KV, p_kw=row.number(4), customers=int(customers))
