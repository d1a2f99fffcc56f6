"""A small rural network with all that a planner weighs. Its places and figures are invented."""

from typing import Any

from switchopt.instances.network import Bus, Device, Item, Level, Line, Network

_KV = 11.0
# id, name, the bus that feeds it, km of overhead line from there, peak kW, customers, value per kWh, x, y
_BUSES = (
    ("N1", "Quarry Road", "SUB", 2.5, 180, 60, 8, 2, 2),
    ("N2", "Upper Village", "N1", 3.0, 520, 240, 8, 5, 2),
    ("N3", "Hill Farms", "N2", 6.0, 90, 14, 3, 5, 4),
    ("N4", "Sawmill", "N2", 2.5, 450, 1, 25, 8, 2),
    ("N5", "Forest Cabins", "N4", 7.0, 40, 25, 2, 8, 4),
    ("N6", "Lakeside", "N4", 3.5, 260, 130, 8, 11, 2),
    ("S1", "Market Town", "SUB", 1.5, 700, 330, 10, 2, -2),
    ("S2", "Hospital", "S1", 1.0, 380, 1, 120, 5, -2),
    ("S3", "Dairy", "S2", 3.0, 240, 4, 15, 8, -2),
    ("S4", "Marsh Barns", "S3", 6.5, 50, 9, 2, 8, -4),
    ("S5", "Lower Village", "S3", 4.0, 310, 150, 8, 11, -2),
)
_CATALOGUE = (
    Item("hand", "manual", 3000, switching_h=1.0),
    Item("motor", "remote", 9000, switching_h=0.05, upgrade_cost=6000),
    Item("auto", "recloser", 15000, switching_h=0.05),
    Item("fuse", "fuse", 800, max_kw=150),
)
_LEVELS = (Level(0.1, 1.0, failure_scale=2.0), Level(0.5, 0.7), Level(0.4, 0.45, failure_scale=0.75))


def valley() -> Network:
    buses = [
        Bus("SUB", _KV, source=True, v_set_pu=1.03, x=0, y=0, name="Valley Substation"),
        # A reserve from outside: a source with what it can spare, behind a tie.
        Bus("EAST", _KV, source=True, capacity_kva=700, v_set_pu=0.99, x=14, y=-2, name="Eastern Reserve"),
    ]
    lines = []
    for bus, name, upstream, km, kw, customers, value, x, y in _BUSES:
        buses.append(
            Bus(
                bus,
                _KV,
                p_kw=kw,
                q_kvar=0.3 * kw,
                customers=customers,
                value_per_kwh=value,
                value_per_kw=0.5 * value,
                x=x,
                y=y,
                name=name,
            )
        )
        faults = {"failure_rate": 0.06 * km, "repair_h": 4.0, "temporary_rate": 0.2 * km, "temporary_h": 0.8}
        lines.append(_overhead(f"L{bus}", upstream, bus, km, name=f"{name} line", **faults))
    lines += [
        _overhead("TE", "S5", "EAST", 2.0, normally_open=True, name="Eastern tie"),
        _overhead("TL", "N6", "S5", 1.5, normally_open=True, cost=14000, name="Lake crossing, not built yet"),
    ]
    devices = [Device("TE", "manual", None, 1.0), Device("LN4", "manual", "N2", 1.0), Device("LN3", "fuse", "N2")]
    return Network(buses, lines, devices, "valley", catalogue=_CATALOGUE, levels=_LEVELS)


def _overhead(name: str, start: str, end: str, km: float, /, **more: Any) -> Line:
    return Line(name, start, end, r_ohm=0.45 * km, x_ohm=0.36 * km, ampacity_a=190, length_km=km, **more)
