"""Checks on each bus, line and device. The shape of the network is checked in `topology`."""

import math
import re
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import get_args

from switchopt.instances.errors import Flaw
from switchopt.instances.network.elements import Bus, Device, DeviceKind, Item, ItemKind, Level, Line, LineKind

MAX_BUSES = 1_000_000
MAX_LINES = 1_500_000
MAX_DEVICES = 3_000_000
MAX_ITEMS = 50
MAX_LEVELS = 100
MAX_ID_LENGTH = 200
# Far beyond any real figure, and small enough that no product of them overflows.
MAX_FIGURE = 1e12
MIN_POSITIVE = 1e-6
_SHARE_SLACK = 2e-4  # so that three times 0.3333 passes

DEVICE_KINDS, LINE_KINDS = get_args(DeviceKind), get_args(LineKind)

_SIGNED = {"q_kvar", "x_ohm", "x", "y"}
_POSITIVE = {"kv", "v_set_pu", "capacity_kva", "ampacity_a", "load_scale"}
_OPTIONAL = {
    "capacity_kva",
    "x",
    "y",
    "ampacity_a",
    "cost",
    "length_km",
    "switching_h",
    "average_kw",
    "value_per_kwh",
    "upgrade_cost",
    "max_kw",
}
_BUS_FIGURES = (
    "kv", "p_kw", "q_kvar", "customers", "capacity_kva", "v_set_pu", "failure_rate", "repair_h", "x", "y",
    "average_kw", "value_per_kwh", "value_per_kw", "outside_saifi", "outside_saidi_h",
)  # fmt: skip
_LINE_FIGURES = (
    "failure_rate",
    "repair_h",
    "r_ohm",
    "x_ohm",
    "ampacity_a",
    "cost",
    "length_km",
    "tap",
    "v_set_pu",
    "tap_range",
)
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")

Finding = tuple[str, str]  # column, cause


def find_flaws(buses: Sequence[Bus], lines: Sequence[Line], devices: Sequence[Device]) -> list[Flaw]:
    sizes = (("buses", buses, MAX_BUSES), ("lines", lines, MAX_LINES), ("devices", devices, MAX_DEVICES))
    for table, items, most in sizes:
        if len(items) > most:
            return [Flaw(table, None, None, f"{len(items):,} {table} are more than the limit of {most:,}")]

    flaws: list[Flaw] = []
    bus_by_id: dict[str, Bus] = {}
    for position, bus in enumerate(buses):
        for column, cause in _check_bus(bus, bus_by_id):
            flaws.append(Flaw("buses", position, column, f"bus {bus.id!r}: {cause}"))
        bus_by_id.setdefault(bus.id, bus)
    if not any(bus.source for bus in buses):
        flaws.append(Flaw("buses", None, "source", "no bus is a source"))

    line_by_id: dict[str, Line] = {}
    for position, line in enumerate(lines):
        for column, cause in _check_line(line, line_by_id, bus_by_id):
            flaws.append(Flaw("lines", position, column, f"line {line.id!r}: {cause}"))
        line_by_id.setdefault(line.id, line)
    return flaws + find_device_flaws(devices, line_by_id)


def find_device_flaws(devices: Sequence[Device], line_by_id: dict[str, Line]) -> list[Flaw]:
    flaws, taken = list[Flaw](), set[tuple[str, str | None]]()
    for position, device in enumerate(devices):
        for column, cause in _check_device(device, line_by_id, taken):
            flaws.append(Flaw("devices", position, column, f"device on line {device.line!r}: {cause}"))
        taken.add((device.line, device.at))
    return flaws


def find_catalogue_flaws(catalogue: Sequence[Item]) -> list[Flaw]:
    if len(catalogue) > MAX_ITEMS:
        return [Flaw("catalogue", None, None, f"{len(catalogue):,} items are more than the limit of {MAX_ITEMS}")]
    flaws, earlier = [], dict[str, Item]()
    for position, item in enumerate(catalogue):
        found = [
            ("name", cause.replace("an id", "a name").replace(" id ", " name "))
            for _, cause in _check_id(item.name, earlier)
        ]
        found += _check_figures(item, ("cost", "switching_h", "upgrade_cost", "max_kw"))
        if item.cost is None:
            found.append(("cost", "it needs a cost"))
        if item.kind not in get_args(ItemKind):
            found.append(("kind", f"kind {item.kind!r} is none of {', '.join(get_args(ItemKind))}"))
        if set(str(item.name)) & set(":@"):
            found.append(("name", "a name cannot hold : or @, which part the ids of a plan"))
        flaws += [Flaw("catalogue", position, column, f"item {item.name!r}: {cause}") for column, cause in found]
        earlier[item.name] = item
    return flaws


def find_level_flaws(levels: Sequence[Level]) -> list[Flaw]:
    if len(levels) > MAX_LEVELS:
        return [Flaw("levels", None, None, f"{len(levels):,} levels are more than the limit of {MAX_LEVELS}")]
    flaws = [
        Flaw("levels", position, column, cause)
        for position, level in enumerate(levels)
        for column, cause in _check_figures(level, ("share", "load_scale", "failure_scale"))
    ]
    if levels and not flaws and abs((total := math.fsum(level.share for level in levels)) - 1) > _SHARE_SLACK:
        flaws.append(Flaw("levels", len(levels) - 1, "share", f"the shares add up to {total:g}, and must add up to 1"))
    return flaws


def _check_bus(bus: Bus, earlier: dict[str, Bus]) -> Iterator[Finding]:
    yield from _check_id(bus.id, earlier)
    yield from _check_name(bus.name)
    yield from _check_flags(bus, ("source",))
    wrong_figures = list(_check_figures(bus, _BUS_FIGURES))
    yield from wrong_figures
    if wrong_figures:
        return
    if bus.customers != int(bus.customers):
        yield "customers", f"customers must be a whole number, not {bus.customers}"
    if bus.source and bus.failure_rate > 0:
        yield "failure_rate", "a source cannot fail: the model covers faults on feeders only"
    if bus.source and not 0.5 <= bus.v_set_pu <= 1.5:
        yield "v_set_pu", f"v_set_pu is per unit and must lie between 0.5 and 1.5, not {bus.v_set_pu}"


def _check_line(line: Line, earlier: dict[str, Line], buses: dict[str, Bus]) -> Iterator[Finding]:
    yield from _check_id(line.id, earlier)
    yield from _check_flags(line, ("normally_open", "candidate"))
    yield from _check_name(line.name)
    wrong_figures = list(_check_figures(line, _LINE_FIGURES))
    yield from wrong_figures or _check_kind(line)
    for column, end in (("from", line.from_bus), ("to", line.to_bus)):
        if end not in buses:
            yield column, f"unknown bus {end!r}"
    if line.from_bus == line.to_bus:
        yield "to", f"both ends are at bus {line.to_bus!r}"
    elif line.from_bus in buses and line.to_bus in buses:
        from_kv, to_kv = buses[line.from_bus].kv, buses[line.to_bus].kv
        if line.kind in ("line", "regulator") and from_kv != to_kv and _is_figure(from_kv) and _is_figure(to_kv):
            yield "to", f"it joins {from_kv} kV to {to_kv} kV, which only the kind 'transformer' can"


def _check_kind(line: Line) -> Iterator[Finding]:
    if line.kind not in LINE_KINDS:
        yield "kind", f"kind {line.kind!r} is none of {', '.join(LINE_KINDS)}"
        return
    settings = (
        ("tap", "transformer", 1.0, 0.5, 1.5),
        ("v_set_pu", "regulator", 1.0, 0.5, 1.5),
        ("tap_range", "regulator", 0.1, 0, 0.5),
    )
    for column, kind, default, least, most in settings:
        value = getattr(line, column)
        if value != default and line.kind != kind:
            yield column, f"{column} counts for the kind {kind!r} only, and this is a {line.kind}"
        elif not least <= value <= most:
            yield column, f"{column} is a ratio and must lie between {least:g} and {most:g}, not {value}"


def _check_name(name: object) -> Iterator[Finding]:
    if not isinstance(name, str) or _UNPRINTABLE.search(name) or len(name) > MAX_ID_LENGTH:
        yield "name", f"a name must be printable text of at most {MAX_ID_LENGTH} characters"


def tidy_name(text: object) -> str:
    """A name that passes the check, from whatever a foreign file holds."""
    return "" if text is None else _UNPRINTABLE.sub(" ", str(text))[:MAX_ID_LENGTH].strip()


def _check_device(device: Device, lines: dict[str, Line], taken: set[tuple[str, str | None]]) -> Iterator[Finding]:
    yield from _check_figures(device, ("switching_h",))
    if device.kind not in DEVICE_KINDS:
        yield "kind", f"kind {device.kind!r} is none of {', '.join(DEVICE_KINDS)}"
    line = lines.get(device.line)
    if line is None:
        yield "line", "there is no such line"
    elif device.at not in (None, line.from_bus, line.to_bus):
        yield "at", f"bus {device.at!r} is not one of its ends ({line.from_bus!r}, {line.to_bus!r})"
    elif (device.line, device.at) in taken:
        yield "at", "another device already stands at this place"


def _check_id(name: object, earlier: dict) -> Iterator[Finding]:
    if not isinstance(name, str) or not name or name != name.strip() or _UNPRINTABLE.search(name):
        yield "id", "an id must be printable text without spaces around it"
    elif len(name) > MAX_ID_LENGTH:
        yield "id", f"the id is longer than {MAX_ID_LENGTH} characters"
    elif name in earlier:
        yield "id", "the id is repeated"


def _check_flags(item: object, columns: Sequence[str]) -> Iterator[Finding]:
    for column in columns:
        if getattr(item, column) not in (True, False):
            yield column, f"{column} must be True or False, not {getattr(item, column)!r}"


def _is_figure(value: float) -> bool:
    return isinstance(value, (float, Real)) and -MAX_FIGURE <= value <= MAX_FIGURE


def _check_figures(item: object, columns: Sequence[str]) -> Iterator[Finding]:
    for column in columns:
        value = getattr(item, column)
        if value is None and column in _OPTIONAL:
            continue
        if not _is_figure(value):
            yield column, f"{column} must be a finite number no larger than {MAX_FIGURE:g}, not {value!r}"
        elif column in _POSITIVE and value < MIN_POSITIVE:
            hint = " (leave it blank for no limit)" if column in _OPTIONAL else ""
            yield column, f"{column} must be positive, not {value}{hint}"
        elif column not in _SIGNED and value < 0:
            yield column, f"{column} is negative ({value})"
