"""The rural set: made-up networks with a line for each span, whose voltages bind.

Lines follow roads across a plane, so that a tie joins two buses that lie near each other, as real ones do.
"""

import math
import random
from dataclasses import dataclass, field
from typing import NamedTuple

from switchopt.instances.network import Bus, Device, Item, Level, Line, Network
from switchopt.instances.question.study import Study

_KV, _SOURCE_PU, _KVAR_PER_KW = 13.8, 1.03, 0.4
_SPAN_KM, _SOURCES_APART_KM, _LONGEST_TIE_KM = (0.05, 0.16), 22.0, 0.6
_TRUNK_SHARE, _ROAD_SHARE = 0.05, 0.3  # of the buses: on each trunk, and on all trunks and roads together
_LEAST_LOOP_SHARE = 0.02  # A tie closes a loop over at least this share of the buses.
_TIE_TRIES = 40_000
# A line with more than so many buses behind it has this resistance and reactance in ohm/km, and this ampacity.
_CONDUCTORS = ((300, 0.3, 0.4, 340.0), (30, 0.9, 0.45, 150.0), (0, 1.6, 0.5, 100.0))
_CATALOGUE = (
    Item("hand", "manual", 2500, 1.0),
    Item("motor", "remote", 11_000, 0.1),
    Item("auto", "recloser", 19_000, 0.05),
)
_LEVELS = (Level(0.15, 1.0), Level(0.45, 0.75), Level(0.4, 0.5))


class Rural(NamedTuple):
    """This describes one network."""

    seed: int
    feeders: int
    ties: int  # Every other one joins two feeders, where they come near enough.
    drop_pu: float  # of the voltage in the normal state, if there were no regulators
    regulators: int = 0  # in each feeder
    capacitors: int = 0
    has_catalogue: bool = False  # and load levels and temporary faults
    buses: int = 4000


_STUDY = Study(v_min_pu=0.93)
_COST = Study(v_min_pu=0.93, objective="cost", value_of_lost_load=5, annuity=0.1)
# Each run is a network, a number of devices or a budget in money, and a study.
RURAL_CASES: tuple[tuple[Rural, int | None, float | None, Study], ...] = (
    (Rural(1, feeders=2, ties=4, drop_pu=0.18, regulators=1), 10, None, _STUDY),
    (Rural(2, feeders=2, ties=3, drop_pu=0.12), 15, None, _STUDY),
    (Rural(3, feeders=3, ties=6, drop_pu=0.16, regulators=1, capacitors=3), 20, None, _STUDY),
    (Rural(4, feeders=1, ties=3, drop_pu=0.22, regulators=2), 8, None, _STUDY),
    (Rural(5, feeders=2, ties=4, drop_pu=0.16, regulators=1, has_catalogue=True), None, 120_000, _STUDY),
    (Rural(6, feeders=2, ties=6, drop_pu=0.11), 12, None, _STUDY),
    (Rural(7, feeders=3, ties=5, drop_pu=0.18, regulators=1, has_catalogue=True), None, None, _COST),
    (Rural(8, feeders=2, ties=4, drop_pu=0.18, regulators=1), 10, None, Study(v_min_pu=0.93, objective="saidi")),
)


@dataclass(eq=False)
class _Pole:
    """A pole is a bus, with the span that feeds it."""

    number: int
    place_km: complex
    heading: float
    parent: "_Pole | None" = field(default=None, repr=False)
    span_km: float = 0.0
    behind: int = 1  # the poles, with this one
    p_kw: float = 0.0
    drop_pu: float = 0.0

    @property
    def path(self) -> list["_Pole"]:
        """Give the poles from this one up to its source."""
        poles = [self]
        while poles[-1].parent:
            poles.append(poles[-1].parent)
        return poles

    @property
    def conductor(self) -> tuple[float, float, float]:
        """Give the resistance and the reactance of its span in ohm, and its ampacity."""
        _, r_ohm_per_km, x_ohm_per_km, ampacity_a = next(own for own in _CONDUCTORS if self.behind > own[0])
        return r_ohm_per_km * self.span_km, x_ohm_per_km * self.span_km, ampacity_a


def rural_network(shape: Rural) -> Network:
    """Return the network, with a manual switch on each tie, and fuses, reclosers and manual switches on its lines."""
    rng = random.Random(shape.seed)
    poles = _poles(rng, shape)
    _add_loads(rng, poles, shape.drop_pu)
    ties, regulated = _ties(rng, poles, shape), _regulated(poles, shape)
    with_capacitor = rng.sample([pole for pole in poles[shape.feeders :] if pole.behind > 100], shape.capacitors)

    buses = [_bus(rng, pole, 300.0 * (pole in with_capacitor)) for pole in poles]
    lines = [_span(pole, pole.parent, shape, pole in regulated) for pole in poles if pole.parent]
    lines += [
        Line(f"t{number}", f"b{one.number}", f"b{other.number}", 0, 0, 0.1, 0.1, 150, normally_open=True)
        for number, (one, other) in enumerate(ties)
    ]
    devices = [Device(f"t{number}", "manual", None, 1.0) for number in range(len(ties))]
    devices += _devices(rng, [pole for pole in poles if pole.parent and pole not in regulated], ties)
    catalogue, levels = (_CATALOGUE, _LEVELS) if shape.has_catalogue else ((), ())
    return Network(buses, lines, devices, f"rural-{shape.seed}", catalogue=catalogue, levels=levels)


def _poles(rng: random.Random, shape: Rural) -> list[_Pole]:
    """Lay the trunks, then the roads, then short spurs. Trunks meet head on under an even seed, and else fan out."""
    poles = [
        _Pole(number, 0j, 0.35 * number)
        if shape.seed % 2
        else _Pole(number, _SOURCES_APART_KM * number, math.pi * number)
        for number in range(shape.feeders)
    ]

    def lay(pole: _Pole, heading: float, spans: int) -> None:
        for _ in range(min(spans, shape.buses - len(poles))):
            heading, span_km = heading + rng.gauss(0, 0.06), rng.uniform(*_SPAN_KM)
            place_km = pole.place_km + span_km * complex(math.cos(heading), math.sin(heading))
            poles.append(pole := _Pole(len(poles), place_km, heading, pole, span_km))

    for source in poles[: shape.feeders]:
        lay(source, source.heading, round(_TRUNK_SHARE * shape.buses))
    while len(poles) < shape.buses:
        fork = poles[rng.randrange(shape.feeders, len(poles))]
        spans = rng.randint(25, 80) if len(poles) < _ROAD_SHARE * shape.buses else 1 + int(rng.expovariate(0.2))
        lay(fork, fork.heading + rng.choice([-1, 1]) * rng.uniform(0.8, 1.7), spans)
    for pole in reversed(poles):
        if pole.parent:
            pole.parent.behind += pole.behind
    return poles


def _add_loads(rng: random.Random, poles: list[_Pole], drop_pu: float) -> None:
    """Load every end and a few other poles, two of them heavily. Then scale all to this drop of the voltage."""
    loaded = [pole for pole in poles if pole.parent and (pole.behind == 1 or rng.random() < 0.08)]
    for pole in loaded:
        pole.p_kw = rng.lognormvariate(1, 1)
    for pole in rng.sample(loaded, 2):
        pole.p_kw = rng.uniform(0.03, 0.08) * sum(other.p_kw for other in loaded)

    flow_kw = {pole: pole.p_kw for pole in poles}
    for pole in reversed(poles):
        if pole.parent:
            flow_kw[pole.parent] += flow_kw[pole]
    for pole in poles:
        if pole.parent:
            r_ohm, x_ohm, _ = pole.conductor
            pole.drop_pu = pole.parent.drop_pu + flow_kw[pole] * (r_ohm + _KVAR_PER_KW * x_ohm) / (1000 * _KV**2)
    scale = drop_pu / max(pole.drop_pu for pole in poles)
    for pole in poles:
        pole.p_kw, pole.drop_pu = scale * pole.p_kw, scale * pole.drop_pu


def _regulated(poles: list[_Pole], shape: Rural) -> set[_Pole]:
    """Return the poles that part the drop to the lowest voltage of each feeder into equal steps."""
    found = set()
    for source in poles[: shape.feeders]:
        lowest = max(
            (pole for pole in poles if pole.behind == 1 and pole.path[-1] is source), key=lambda end: end.drop_pu
        )
        for step in range(1, shape.regulators + 1):
            wanted_pu = lowest.drop_pu * step / (shape.regulators + 1)
            found.add(next(pole for pole in reversed(lowest.path) if pole.drop_pu >= wanted_pu))
    return found


def _ties(rng: random.Random, poles: list[_Pole], shape: Rural) -> list[tuple[_Pole, _Pole]]:
    ties, fed = list[tuple[_Pole, _Pole]](), poles[shape.feeders :]
    for attempt in range(_TIE_TRIES):
        if len(ties) == shape.ties:
            break
        one = rng.choice(fed)
        other = rng.choice([pole for pole in fed if abs(pole.place_km - one.place_km) < _LONGEST_TIE_KM])
        should_cross = shape.feeders > 1 and len(ties) % 2 == 0 and attempt < _TIE_TRIES / 10
        is_long = len({*one.path} ^ {*other.path}) >= _LEAST_LOOP_SHARE * shape.buses
        if is_long and (one.path[-1] is not other.path[-1]) == should_cross:
            ties.append((one, other))
    return ties


def _bus(rng: random.Random, pole: _Pole, capacitor_kvar: float) -> Bus:
    if not pole.parent:
        return Bus(f"b{pole.number}", _KV, source=True, v_set_pu=_SOURCE_PU)
    customers = math.ceil(pole.p_kw / rng.uniform(0.5, 1.5)) if pole.p_kw < 50 else 1
    q_kvar = _KVAR_PER_KW * pole.p_kw - capacitor_kvar
    return Bus(f"b{pole.number}", _KV, False, pole.p_kw, q_kvar, customers, average_kw=pole.p_kw / 1.5)


def _span(pole: _Pole, parent: _Pole, shape: Rural, is_regulator: bool) -> Line:
    rate = 0.1 * pole.span_km
    return Line(
        f"l{pole.number}", f"b{parent.number}", f"b{pole.number}", rate, 5.0, *pole.conductor,
        candidate=not is_regulator, kind="regulator" if is_regulator else "line",
        v_set_pu=_SOURCE_PU if is_regulator else 1.0, temporary_rate=2 * rate * shape.has_catalogue, temporary_h=0.5,
    )  # fmt: skip


def _devices(rng: random.Random, free: list[_Pole], ties: list[tuple[_Pole, _Pole]]) -> list[Device]:
    """Return reclosers on the roads, fuses on spurs without a tie, and manual switches on any line with many behind."""
    towards_ties = {pole for tie in ties for end in tie for pole in end.path}
    reclosers = rng.sample([pole for pole in free if 150 < pole.behind < 900], 3)
    spurs = [pole for pole in free if 4 <= pole.behind <= 150 and pole not in towards_ties]
    fuses = rng.sample(spurs, round(0.055 * len(free)))
    taken = {*reclosers, *fuses}
    manual = rng.sample([pole for pole in free if pole.behind > 25 and pole not in taken], round(0.015 * len(free)))
    return [
        *(Device(f"l{pole.number}", "recloser") for pole in reclosers),
        *(Device(f"l{pole.number}", "fuse") for pole in fuses),
        *(Device(f"l{pole.number}", "manual", None, 1.0) for pole in manual),
    ]
