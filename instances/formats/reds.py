"""The .pos files of REDS, the repository of distribution systems by Kavasseri and Ababei."""

import math
from dataclasses import replace
from pathlib import Path

from switchopt.instances.errors import InputError
from switchopt.instances.formats.assumptions import Reading
from switchopt.instances.formats.words import Row, build_network, read_rows
from switchopt.instances.network import Bus, Line, Network

_SECTIONS = (".branch", ".tie", ".node")


def read_reds(path: Path, reading: Reading = Reading()) -> Network:
    header, sections = _split(path, reading.encoding)
    for key in (".pu", ".v_base", ".s_base", ".feeder_node_ids"):
        if key not in header:
            raise InputError(f"{path}: the header has no {key}")
    counts = {".sectionalizing_count": len(sections[".branch"]), ".tie_count": len(sections[".tie"])}
    for key, found in counts.items():
        if key in header and header[key].number(1) != found:
            raise header[key].error(f"it promises {header[key].words[1]} rows, but the file has {found}")

    kv, ohm_per_unit, kw_per_unit = header[".v_base"].number(1), 1.0, 1.0
    if header[".pu"].number(1):
        base_mva = header[".s_base"].number(1)
        if base_mva <= 0:
            raise header[".s_base"].error("the base power must be positive")
        ohm_per_unit, kw_per_unit = kv * kv / base_mva, 1000 * base_mva

    sources = header[".feeder_node_ids"]
    buses = [(Bus(name, kv, source=True), sources) for name in sources.words[1:]]
    lines, assumed = [], reading.assumptions
    for section, width in ((".branch", 7), (".tie", 5)):
        for row in sections[section]:
            row.require(width)
            r_ohm, x_ohm = row.number(3) * ohm_per_unit, row.number(4) * ohm_per_unit
            rate = 0.0 if section == ".tie" else assumed.failure_rate_per_ohm * r_ohm
            name, start, end = row.words[:3]
            lines.append(
                (Line(name, start, end, rate, assumed.repair_h, r_ohm, x_ohm, normally_open=section == ".tie"), row)
            )
            if section == ".branch":
                p_kw, q_kvar = row.number(5) * kw_per_unit, row.number(6) * kw_per_unit
                buses.append((Bus(end, kv, p_kw=p_kw, q_kvar=q_kvar), row))

    points = {row.words[0]: (row.number(1), row.number(2)) for row in sections[".node"]}
    if _is_a_drawing(list(points.values())) and all(bus.id in points for bus, _ in buses):
        buses = [(replace(bus, x=points[bus.id][0], y=points[bus.id][1]), row) for bus, row in buses]
    return build_network(path, buses, lines, assumed)


def _split(path: Path, encoding: str | None) -> tuple[dict[str, Row], dict[str, list[Row]]]:
    header: dict[str, Row] = {}
    sections: dict[str, list[Row]] = {name: [] for name in _SECTIONS}
    current = None
    for row in read_rows(path, encoding):
        key = row.words[0].casefold().replace(".feder_", ".feeder_")
        if key in sections:
            current = sections[key]
        elif key.startswith("."):
            header[key] = row
        elif current is None:
            raise row.error("data before the .Branch heading")
        else:
            current.append(row)
    return header, sections


def _is_a_drawing(points: list[tuple[float, float]]) -> bool:
    """The larger files fill this section with a running number, which puts the buses on a diagonal."""
    on_diagonal = sum(math.isclose(x, y, abs_tol=2) for x, y in points)
    return len(set(points)) == len(points) and on_diagonal < 0.7 * len(points)
