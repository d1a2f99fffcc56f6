"""Seeded, realistic networks of any size."""

import math
import random

from switchopt.instances.network import Bus, Line, Network
from switchopt.instances.network.checks import MAX_BUSES
from switchopt.instances.question.study import check_number

_KV = 20.0
_FEEDERS_PER_SOURCE = 6
_TRUNK = (0.16, 0.33, 400.0)  # ohm/km resistance, ohm/km reactance, A
_LATERAL = (0.55, 0.38, 190.0)
_FAILURES_PER_KM_YEAR = 0.065
_TRUNK_SHARE = 0.35


def generate_network(buses: int, *, seed: int = 0, buses_per_feeder: int = 80) -> Network:
    """A 20 kV network with exactly this many buses.

    Each feeder is a trunk with branching laterals, loaded to between 40% and 65% of its rating, so
    that a neighbour can often take over only part of it. Ties join each feeder to the next two.

    Examples
    --------
    >>> len(generate_network(500, seed=1).buses)
    500
    """
    check_number("the number of buses", buses, 2, MAX_BUSES, whole=True)
    check_number("buses_per_feeder", buses_per_feeder, 2, whole=True)
    rng = random.Random(seed)
    feeder_count = max(round(buses / buses_per_feeder), 2 if buses > 2 else 1)
    source_count = math.ceil(feeder_count / _FEEDERS_PER_SOURCE)
    all_buses = [Bus(f"S{number + 1}", _KV, source=True, v_set_pu=1.02) for number in range(source_count)]
    lines: list[Line] = []
    trunks = []
    for feeder in range(feeder_count):
        left, feeders_left = buses - len(all_buses), feeder_count - feeder
        size = round(left / feeders_left * rng.uniform(0.7, 1.3)) if feeders_left > 1 else left
        size = max(1, min(size, left - feeders_left + 1))
        trunks.append(_add_feeder(rng, f"S{feeder // _FEEDERS_PER_SOURCE + 1}", size, all_buses, lines))

    for feeder, trunk in enumerate(trunks):
        for step, start_share in ((1, 0.85), (2, 0.4)):
            if feeder + step < feeder_count or feeder_count > 2 * step:
                other = trunks[(feeder + step) % feeder_count]
                ends = [rng.choice(side[int(start_share * len(side)) :]) for side in (trunk, other)]
                name = f"T{len(lines) - (buses - source_count) + 1}"
                lines.append(_line(name, ends[0], ends[1], rng.uniform(0.2, 0.8), _TRUNK, tie=True))
    return Network(all_buses, lines, name=f"generated-{buses}-{seed}")


def _add_feeder(rng: random.Random, source: str, size: int, buses: list[Bus], lines: list[Line]) -> list[str]:
    trunk_size = max(1, round(_TRUNK_SHARE * size))
    span_km = rng.uniform(5, 9) / trunk_size
    shares = [rng.lognormvariate(0, 0.7) * (rng.random() < 0.8 or not position) for position in range(size)]
    kva_per_share = rng.uniform(0.4, 0.65) * math.sqrt(3) * _KV * _TRUNK[2] / sum(shares)
    names: list[str] = []
    for position, share in enumerate(shares):
        kva, angle = share * kva_per_share, math.acos(rng.uniform(0.9, 0.97))
        p_kw, q_kvar = round(kva * math.cos(angle), 1), round(kva * math.sin(angle), 1)
        name = f"B{len(lines) + 1}"
        buses.append(Bus(name, _KV, p_kw=p_kw, q_kvar=q_kvar, customers=math.ceil(p_kw / rng.uniform(2, 6))))
        if position < trunk_size:
            upstream, conductor = names[-1] if names else source, _TRUNK
        elif position == trunk_size or rng.random() < 0.3:
            upstream, conductor = rng.choice(names[:trunk_size]), _LATERAL
        else:
            upstream, conductor = names[-1], _LATERAL
        if conductor is _LATERAL and size < 30:
            conductor = _TRUNK  # on a short feeder, one lateral can carry much of the load
        lines.append(_line(f"L{len(lines) + 1}", upstream, name, span_km * rng.uniform(0.5, 1.5), conductor))
        names.append(name)
    return names[:trunk_size]


def _line(name: str, start: str, end: str, km: float, conductor: tuple[float, float, float], tie: bool = False) -> Line:
    km = round(km, 4)
    r_ohm, x_ohm = round(conductor[0] * km, 6), round(conductor[1] * km, 6)
    rate = 0.0 if tie else round(_FAILURES_PER_KM_YEAR * km, 7)
    return Line(name, start, end, rate, 4.0, r_ohm, x_ohm, conductor[2], normally_open=tie, length_km=km)
