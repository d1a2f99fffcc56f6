"""A result for other programs: a workbook of its tables, or layers for a GIS."""

from dataclasses import asdict
from pathlib import Path

from switchopt.instances.errors import InputError, import_extra, log
from switchopt.instances.files import PathLike, check_writable
from switchopt.instances.formats.gis.writing import Feature, write_features
from switchopt.instances.formats.tables.workbook import write_sheets
from switchopt.instances.network import Network
from switchopt.instances.network.geography import is_in_degrees
from switchopt.instances.network.records import CRS
from switchopt.instances.question.places import DOWNSTREAM, MIDDLE, UPSTREAM, place_of
from switchopt.report.basis import settings_in_words
from switchopt.results.display import Table, as_grid
from switchopt.results.result import Result
from switchopt.results.risks import Risks
from switchopt.results.schedule import Schedule
from switchopt.results.sensitivity import Sensitivity
from switchopt.results.wording import instruction

_ALONG = {UPSTREAM: 0.1, MIDDLE: 0.5, DOWNSTREAM: 0.9}  # its line, where a device is drawn


def check_export(path: PathLike) -> None:
    suffix = Path(path).suffix.casefold()
    if suffix not in (".xlsx", ".geojson", ".gpkg"):
        raise InputError(f"{path}: a result is exported as .xlsx or .geojson, or as .gpkg")
    if suffix == ".gpkg":
        import_extra("pyogrio", "gis")
    if suffix == ".xlsx":
        import_extra("openpyxl", "excel")
    check_writable(path)


def export_result(
    result: Result | Schedule, path: PathLike, *, sensitivity: Sensitivity | None = None, risks: Risks | None = None
) -> None:
    """Write all tables as a ``.xlsx`` workbook, or the network and the plan as ``.gpkg`` or ``.geojson`` for a GIS."""
    check_export(path)
    more = {f"sensitivity_{name}": rows for name, rows in sensitivity.tables().items()} if sensitivity else {}
    more |= risks.tables() if risks else {}
    year_of = {}
    if isinstance(result, Schedule):
        figures = {"verdict": result.verdict} | {
            name: own for name, own in result.to_dict().items() if not isinstance(own, list)
        }
        more |= result.tables() | {"summary": [{"figure": name, "value": value} for name, value in figures.items()]}
        year_of = {name: year.year for year in result.years for name in year.added}
        result = result.last
    if Path(path).suffix.casefold() == ".xlsx":
        write_sheets(
            ((name, as_grid(rows)) for name, rows in (all_tables(result) | more).items() if rows), Path(path), 20
        )
        return
    network = result.network
    if note := _note_on_coordinates(network):
        log.warning(f"{path}: {note}")
    crs = network._fact(CRS) or (
        "EPSG:4326" if Path(path).suffix.casefold() == ".gpkg" and is_in_degrees(network) else None
    )
    write_features(path, network.name, _features(result, year_of), crs, note=note)


def all_tables(result: Result) -> dict[str, Table]:
    network, tables, after = result.network, result.tables(), result.after.tables()
    names = {"bus": {bus.id: bus.name for bus in network.buses}, "line": {line.id: line.name for line in network.lines}}
    cemi = tables.pop("cemi", [])  # It goes last, since programs may find the other sheets by position.
    figures = {
        name: value
        for name, value in result.to_dict().items()
        if not isinstance(value, (list, tuple, dict)) and name != "cemi"
    }
    for row, switch in zip(tables["switches"], result._places, strict=True):
        row["instruction"] = instruction(network, switch)
    for table, element in (("feeders", "line"), ("load_points", "bus")):
        after[table] = [
            {"name": names[element][row["id"]] or None}
            | row
            | {f"{name}_before": getattr(old, name) for name in ("eens_kwh", "saifi", "saidi_h")}
            for row, old in zip(after[table], getattr(result.before, table), strict=True)
        ]
    return {
        "summary": [
            {"figure": name, "value": value} for name, value in ({"verdict": result.verdict} | figures).items()
        ],
        **tables,
        "feeders": after["feeders"],
        "load_points": after["load_points"],
        "faults": [{"name": names[row["element"]][row["id"]] or None} | row for row in after["faults"]],
        "settings": [{"setting": name, "value": words} for name, words in settings_in_words(result)],
        "assumptions": [{"note": str(note)} for note in (*network.warnings, *result.notes)],
        "cemi": cemi,
    }


def _note_on_coordinates(network: Network) -> str | None:
    missing = sum(bus.x is None or bus.y is None for bus in network.buses)
    if missing == len(network.buses):
        return "the network has no coordinates, so the features have no longitude and latitude, only their properties"
    notes = [f"{missing:,} buses have no coordinates, so they and their lines have no geometry"] * bool(missing)
    if not network._fact(CRS) and not is_in_degrees(network):
        notes.append(
            "the coordinates are not longitude and latitude; they are written as they are, so tell the GIS their system"
        )
    return "; ".join(notes) or None


def _features(result: Result, year_of: dict[str, int]) -> list[Feature]:
    network, tables, ends = result.network, all_tables(result), result.network.topology.line_ends
    points = [None if bus.x is None or bus.y is None else [bus.x, bus.y] for bus in network.buses]
    paths = [[start, end] if (start := points[one]) and (end := points[other]) else None for one, other in ends]

    def spot(line: int, place: int) -> list[float] | None:
        path = paths[line]
        return [start + _ALONG[place] * (end - start) for start, end in zip(*path, strict=True)] if path else None

    indices = {row["id"]: row for row in tables["load_points"]}
    features = [
        Feature(
            "bus",
            "Point",
            point,
            indices.get(bus.id, {}) | {name: getattr(bus, name) for name in ("id", "name", "source", "kv", "p_kw")},
        )
        for bus, point in zip(network.buses, points, strict=True)
    ]
    shown = ("id", "name", "from_bus", "to_bus", "kind", "normally_open", "failure_rate", "repair_h")
    features += [
        Feature("line", "LineString", path, {name: getattr(line, name) for name in shown})
        for line, path in zip(network.lines, paths, strict=True)
    ]
    for device in network.devices:
        line = network.topology.line_index[device.line]
        features.append(Feature("device", "Point", spot(line, place_of(network, line, device.at)), asdict(device)))
    for switch, row in zip(result._places, tables["switches"], strict=True):
        properties = {"id": switch.id, "line": network.lines[switch.line].id, "kind": switch.kind} | row
        properties |= {"year": year_of[switch.id]} if year_of else {}
        features.append(Feature("plan", "Point", spot(switch.line, switch.place), properties))
    return features
