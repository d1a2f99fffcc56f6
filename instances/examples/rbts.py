"""Bus 4 of the Roy Billinton Test System, in two guises.

Figures from Allan, Billinton, Sjarief, Goel and So, IEEE Trans. Power Systems 6(2), 1991.
docs/networks.md says which further figures are assumed, and why.
"""

import math
from dataclasses import replace

from switchopt.instances.network import Bus, Device, Line, Network

# For each feeder its source, then the load points that hang on each bus of its trunk.
_FEEDERS = (
    ("SP1", ((1,), (2,), (3,), (4, 5), (6, 7))),
    ("SP1", ((8,), (9,), (10,))),
    ("SP1", ((11,), (12,), (13, 14), (15,), (17, 16))),
    ("SP2", ((18,), (19, 20), (21, 22), (23,), (24, 25))),
    ("SP2", ((26,), (27,), (28,))),
    ("SP3", ((29,), (30,), (31,))),
    ("SP3", ((32,), (33,), (34, 35), (36,), (37, 38))),
)
_TIES = (("B5", "B29"), ("B8", "B21"), ("B13", "B18"), ("B21", "B24"), ("B8", "B24"))
_LINES_BY_KM = {
    0.60: (2, 6, 10, 14, 17, 21, 25, 28, 30, 34, 38, 41, 43, 46, 49, 51, 55, 58, 61, 64, 67),
    0.75: (1, 4, 7, 9, 12, 16, 19, 22, 24, 27, 29, 32, 35, 37, 40, 42, 45, 48, 50, 53, 56, 60, 63, 65),
    0.80: (3, 5, 8, 11, 13, 15, 18, 20, 23, 26, 31, 33, 36, 39, 44, 47, 52, 54, 57, 59, 62, 66),
}
_LOAD_POINTS_BY_KW_AND_CUSTOMERS = {
    (545.0, 220): (1, 2, 3, 4, 11, 12, 13, 18, 19, 20, 21, 32, 33, 34, 35),
    (500.0, 200): (5, 14, 15, 22, 23, 36, 37),
    (415.0, 10): (6, 7, 16, 17, 24, 25, 38),
    (1000.0, 1): (8, 10, 26, 27, 28, 29, 30),
    (1500.0, 1): (9, 31),
}
_KV = 11.0
_KVAR_PER_KW = math.tan(math.acos(0.9))
_TIE_KM = 0.7


def b4() -> Network:
    """The network without any switch, as Benavides, Buriol and Ritt use it."""
    length_km = {number: km for km, numbers in _LINES_BY_KM.items() for number in numbers}
    demand = {point: key for key, points in _LOAD_POINTS_BY_KW_AND_CUSTOMERS.items() for point in points}
    trunk_buses: list[Bus] = []
    ends = []
    for source, trunk in _FEEDERS:
        upstream = source
        for load_points in trunk:
            bus = f"B{len(trunk_buses) + 1}"
            trunk_buses.append(Bus(bus, _KV))
            ends += [(upstream, bus), *((bus, f"LP{point}") for point in load_points)]
            upstream = bus

    sources = [Bus(name, _KV, source=True) for name in ("SP1", "SP2", "SP3")]
    loads = [
        Bus(f"LP{point}", _KV, p_kw=p_kw, q_kvar=p_kw * _KVAR_PER_KW, customers=customers)
        for point, (p_kw, customers) in sorted(demand.items())
    ]
    lines = [_line(f"S{number}", pair, length_km[number]) for number, pair in enumerate(ends, 1)]
    ties = [
        replace(_line(f"T{number}", pair, _TIE_KM), normally_open=True, failure_rate=0.0)
        for number, pair in enumerate(_TIES, 1)
    ]
    return Network([*sources, *trunk_buses, *loads], [*lines, *ties], name="b4")


def _line(name: str, ends: tuple[str, str], km: float) -> Line:
    rate, r_ohm, x_ohm = (round(per_km * km, 9) for per_km in (0.065, 0.257, 0.087))
    return Line(name, *ends, rate, repair_h=2.0, r_ohm=r_ohm, x_ohm=x_ohm, ampacity_a=325.0, length_km=km)


def rbts4() -> Network:
    """The network with its published protection (base case A), and no electrical limits."""
    bare = b4()
    buses = [replace(bus, failure_rate=0.015, repair_h=200.0) if 0 < bus.p_kw < 1000 else bus for bus in bare.buses]
    lines = [
        replace(line, repair_h=5.0, r_ohm=0.0, x_ohm=0.0, ampacity_a=None) for line in bare.lines if line.id != "T5"
    ]
    devices = []
    for line in lines:
        if line.normally_open:
            devices.append(Device(line.id, "manual", None, 1.0))
        elif line.to_bus.startswith("LP"):
            devices.append(Device(line.id, "fuse", line.from_bus))
        elif line.from_bus.startswith("SP"):
            devices += [Device(line.id, "breaker", line.from_bus), Device(line.id, "manual", line.to_bus, 1.0)]
        else:
            devices += [Device(line.id, "manual", end, 1.0) for end in (line.from_bus, line.to_bus)]
    return Network(buses, lines, devices, name="rbts4")
