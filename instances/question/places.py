"""Where new devices can go, and what each would be."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from switchopt.instances.errors import InputError
from switchopt.instances.network import PROTECTIVE_KINDS, Device, DeviceKind, Item, Network
from switchopt.instances.question.study import Study

# The three places on a line, as bits. On a tie, "upstream" is the from end.
UPSTREAM, MIDDLE, DOWNSTREAM = 1, 2, 4
ANYWHERE = UPSTREAM | MIDDLE | DOWNSTREAM


class Candidate(NamedTuple):
    """A new device in a place. An upgrade replaces the switch that stands there."""

    id: str
    line: int
    place: int
    at: str | None
    upgrade: bool
    cost: float | None
    kind: DeviceKind
    ready_h: float
    item: str | None = None  # its name in the catalogue
    trips: bool = False


def place_of(network: Network, line: int, at: str | None) -> int:
    if at is None:
        return MIDDLE
    return UPSTREAM if network.buses[network.topology.line_ends[line][0]].id == at else DOWNSTREAM


def find_places(network: Network, study: Study, catalogue: Sequence[Item]) -> list[Candidate]:
    devices: dict[str, list[Device]] = defaultdict(list)
    for device in network.devices:
        devices[device.line].append(device)
    offers = _Offers(network, study, catalogue) if catalogue else None
    places: list[Candidate] = []
    for position, line in enumerate(network.lines):
        if study.use_ties or not line.normally_open:
            standing = devices.get(line.id, ())
            places += offers.on(position, standing) if offers else _switches_on(network, study, position, standing)
    for place in places:
        if place.id != network.lines[place.line].id and place.id in network.topology.line_index:
            raise InputError(f"{place.id!r} names both a line and a place on line {network.lines[place.line].id!r}")
    return places


def _upstream_bus(network: Network, line: int) -> str:
    return network.buses[network.topology.line_ends[line][0]].id


def _switches_on(network: Network, study: Study, position: int, devices: Sequence[Device]) -> Iterator[Candidate]:
    line = network.lines[position]
    traits = (study.switch_cost if line.cost is None else line.cost, study.switch_kind, study.new_switch_h)
    if not devices or not any(line.normally_open or device.kind not in PROTECTIVE_KINDS for device in devices):
        at = _upstream_bus(network, position) if study.placement == "upstream" else None
        yield Candidate(line.id, position, place_of(network, position, at), at, False, *traits)
    elif study.switch_kind == "remote":
        manual = [device.at for device in devices if device.kind == "manual"]
        for place, at in sorted((place_of(network, position, at), at) for at in manual):
            yield Candidate(
                f"{line.id}@{at}" if at and len(manual) > 1 else line.id, position, place, at, True, *traits
            )


class _Option(NamedTuple):
    """A place on a line where an item can stand, as far as the line's devices go."""

    item: Item
    place: int
    upgrade: bool
    is_one_of_several: bool
    ready_h: float
    trips: bool


class _Offers:
    """What a catalogue offers on each line."""

    def __init__(self, network: Network, study: Study, catalogue: Sequence[Item]) -> None:
        self.network, self.study, self.catalogue = network, study, catalogue
        topology, scale = (
            network.topology,
            study.load_scale * max((level.load_scale for level in network.levels), default=1),
        )
        self.behind_kw, self.tie_behind = [bus.p_kw * scale for bus in network.buses], [False] * len(network.buses)
        for bus in (bus for tie in topology.ties for bus in topology.line_ends[tie]):
            self.tie_behind[bus] = True
        for bus in (bus for feeder in topology.feeders for bus in reversed(feeder)):
            self.behind_kw[topology.parent[bus]] += self.behind_kw[bus]
            self.tie_behind[topology.parent[bus]] |= self.tie_behind[bus]
        self._options: dict[tuple, list[_Option]] = {}

    def on(self, position: int, devices: Sequence[Device]) -> Iterator[Candidate]:
        line, (upper, lower) = self.network.lines[position], self.network.topology.line_ends[position]
        at_of = {UPSTREAM: self.network.buses[upper].id, MIDDLE: None, DOWNSTREAM: self.network.buses[lower].id}
        # Thousands of lines have the same devices, and so the same options.
        standing = [(device.kind, device.switching_h, device.at and device.at == at_of[UPSTREAM]) for device in devices]
        key = (line.normally_open, self.network.buses[upper].source, *standing)
        if key not in self._options:
            self._options[key] = list(self._options_on(position, devices))
        for item, place, upgrade, is_one_of_several, ready_h, trips in self._options[key]:
            too_heavy = (
                item.max_kw is not None and not line.normally_open and self.behind_kw[lower] > item.max_kw * (1 + 1e-9)
            )
            if too_heavy or (item.kind == "fuse" and (line.normally_open or self.tie_behind[lower])):
                continue
            at = at_of[place]
            name = f"{line.id}@{at}:{item.name}" if at and is_one_of_several else f"{line.id}:{item.name}"
            price = item.upgrade_cost if upgrade and item.upgrade_cost is not None else item.cost
            yield Candidate(
                name, position, place, at, upgrade, price + (line.cost or 0.0), item.kind, ready_h, item.name, trips
            )

    def _options_on(self, position: int, devices: Sequence[Device]) -> Iterator[_Option]:
        on_tie = self.network.lines[position].normally_open
        for item in self.catalogue:
            spots, trips = self._spots(position, item, devices), item.kind in PROTECTIVE_KINDS and not on_tie
            for at, upgrade in spots:
                yield _Option(
                    item, place_of(self.network, position, at), upgrade, len(spots) > 1, item.ready_h(on_tie), trips
                )

    def _spots(self, position: int, item: Item, devices: Sequence[Device]) -> list[tuple[str | None, bool]]:
        """The ends at which it can stand, and whether it replaces a switch there."""
        network, on_tie = self.network, self.network.lines[position].normally_open
        upstream = _upstream_bus(network, position)
        switches = [device for device in devices if on_tie or device.kind not in PROTECTIVE_KINDS]
        slower = [device.at for device in switches if device.ready_h(on_tie) > item.ready_h(on_tie)]
        if item.kind in PROTECTIVE_KINDS and not on_tie:
            there = next((device.kind for device in devices if device.at == upstream), None)
            if network.buses[network.topology.line_ends[position][0]].source and there in (None, "breaker"):
                return [(upstream, False)] if item.kind == "recloser" else []
            return [] if there in PROTECTIVE_KINDS else [(upstream, there is not None)]
        if switches:
            return [(at, True) for at in sorted(slower, key=lambda at: place_of(network, position, at))]
        at = upstream if self.study.placement == "upstream" or item.kind == "recloser" else None
        return [] if any(device.at == at for device in devices) else [(at, False)]
