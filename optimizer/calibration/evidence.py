"""What a history says of each feeder and each protection zone, and which of its outages no device could prevent."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from switchopt.calibration.history import Matched
from switchopt.instances.errors import some
from switchopt.instances.network import Network
from switchopt.instances.network.records import months_of
from switchopt.instances.network.zones import Zones

COUNT, HOURS = 0, 1  # the two columns of indices: interruptions and hours a year
_ALIKE = 0.1  # Outages of all the feeders of a source in one month are the same if they differ by less than this share.

IndicesOf = Callable[[Network], np.ndarray]  # by bus, as the simulator finds them


class Layout:
    """The zones of a network, and the customers by which its indices are weighed."""

    def __init__(self, network: Network) -> None:
        self.network, self.topology, self.zones = network, network.topology, Zones.of(network)
        self.zone_of, self.feeder_of = np.array(self.zones.of_bus), np.array(self.topology.feeder_of)
        self.customers = np.array([bus.customers for bus in network.buses], float)
        self.heads = [bus for feeder in self.topology.feeders for bus in feeder if self.zone_of[bus] == bus]
        self._order = np.array([bus for feeder in self.topology.feeders for bus in feeder], int)
        self._rank = np.zeros(len(network.buses), int)
        self._rank[self._order] = np.arange(len(self._order))

    def behind(self, bus: int) -> np.ndarray:
        if self.feeder_of[bus] < 0:
            return np.flatnonzero((np.array(self.topology.source_of) == bus) & (self.feeder_of >= 0))
        return self._order[self._rank[bus] : self._rank[bus] + self.topology.subtree_size[bus]]

    def above(self, zone: int) -> int:
        return int(self.zone_of[self.topology.parent[zone]])

    def by_feeder(self, by_bus: np.ndarray) -> np.ndarray:
        """The means over each feeder's customers."""
        sums = [
            self.customers[buses] @ by_bus[buses] / (self.customers[buses].sum() or 1)
            for buses in self.topology.feeders
        ]
        return np.array(sums)

    def faults_by_zone(self) -> np.ndarray:
        """By the bus of each zone: the permanent faults a year that the given data expect, and their repair hours."""
        sums = np.zeros((len(self.zone_of) + 1, 2))
        for zones, elements in ((self.zones.of_line, self.network.lines), (self.zones.of_bus, self.network.buses)):
            np.add.at(sums, zones, [(own.failure_rate, own.failure_rate * own.repair_h) for own in elements])
        return sums[:-1]


@dataclass
class Evidence:
    """`faults` and `expected` go by the bus of each zone: the count in the history, and that under the given data.

    `duration_ratios` are its observed over its modelled hours for each fault, or zero where there are none.
    `observed` has the indices of each feeder, and `at_buses` those of each bus; both are NaN where they are unknown.
    """

    faults: np.ndarray
    expected: np.ndarray
    duration_ratios: np.ndarray
    observed: np.ndarray
    at_buses: np.ndarray
    outside: np.ndarray  # by bus: the indices that no device could prevent
    feeder_faults: float = 0.0  # at least this many more lie behind the figures that are for whole feeders
    doubts: list[str] = field(default_factory=list)

    @classmethod
    def none(cls, layout: Layout) -> "Evidence":
        size, feeders = len(layout.zone_of), len(layout.topology.feeders)
        unknown = (np.full((count, 2), np.nan) for count in (feeders, size))
        return cls(np.zeros(size), np.zeros(size), np.zeros(size), next(unknown), next(unknown), np.zeros((size, 2)))


def from_events(layout: Layout, rows: Sequence[Matched], years: float, indices_of: IndicesOf) -> Evidence:
    """An event on a line counts for the zone of that line, or of the device on it. One at a bus is an outside one."""
    evidence, given, size = Evidence.none(layout), layout.faults_by_zone(), len(layout.zone_of)
    stated, hours, replayed = np.zeros((size, 2)), np.zeros(size), defaultdict(list)
    for matched in rows:
        row, zone, hours_h = matched.row, layout.zone_of[matched.bus], matched.row.hours or 0.0
        is_fault = matched.is_line or layout.network.buses[matched.bus].failure_rate > 0
        if is_fault and zone >= 0:
            evidence.faults[zone], hours[zone] = evidence.faults[zone] + 1, hours[zone] + hours_h
        if is_fault and zone >= 0 and row.customers is None:
            replayed[matched.bus, matched.is_line].append(hours_h)
            continue
        buses = (
            layout.behind(zone) if is_fault and zone >= 0 else layout.behind(matched.bus) if zone < 0 else [matched.bus]
        )
        there = layout.customers[buses].sum()
        if row.customers is not None and row.customers > there and is_fault:
            buses = layout.behind(layout.topology.feeders[layout.feeder_of[matched.bus]][0])
        if row.customers is not None and row.customers > there:
            evidence.doubts.append(
                f"the event at {row.id} has {row.customers:,} customers, and only {there:,.0f} can be off"
            )
        share = 1.0 if row.customers is None else row.customers / (layout.customers[buses].sum() or 1)
        (stated if is_fault and zone >= 0 else evidence.outside)[buses] += share / years * np.array([1, hours_h])
    evidence.at_buses = (
        stated + evidence.outside + (indices_of(_replay(layout.network, replayed, years)) if replayed else 0)
    )
    evidence.observed, evidence.expected = layout.by_feeder(evidence.at_buses), years * given[:, COUNT]
    is_known = (evidence.faults > 0) & (given[:, HOURS] > 0)
    evidence.duration_ratios[is_known] = (hours * given[:, COUNT])[is_known] / (evidence.faults * given[:, HOURS])[
        is_known
    ]
    return evidence


def _replay(network: Network, repairs_h: dict[tuple[int, bool], list[float]], years: float) -> Network:
    """The network that fails just as these events say. Without a count of customers, their hours are those of
    repair."""
    topology = network.topology
    lines = [replace(line, failure_rate=0.0, temporary_rate=0.0) for line in network.lines]
    buses = [replace(bus, failure_rate=0.0) for bus in network.buses]
    for (bus, is_line), hours in repairs_h.items():
        rate, repair_h = len(hours) / years, sum(hours) / len(hours)
        if is_line:
            lines[topology.supply_line[bus]] = replace(
                lines[topology.supply_line[bus]], failure_rate=rate, repair_h=repair_h
            )
        else:
            buses[bus] = replace(buses[bus], failure_rate=rate, repair_h=repair_h)
    return replace(network, lines=lines, buses=buses)


def from_indices(layout: Layout, rows: Sequence[Matched], modelled: np.ndarray) -> Evidence:
    """A fault darkens all behind its device. So a zone's faults are what its customers have beyond the zone above."""
    evidence, at_buses, years = Evidence.none(layout), *_means(layout, [row for row in rows if not row.is_line])
    at_buses[layout.customers == 0] = np.nan
    levels, modelled_levels = (_levels(layout, own, years) for own in (at_buses, modelled))
    for feeder, buses in enumerate(layout.topology.feeders):
        for column in (COUNT, HOURS):
            known = [bus for bus in buses if not np.isnan(at_buses[bus, column])]
            if known:
                evidence.observed[feeder, column] = np.average(at_buses[known, column], weights=layout.customers[known])
                _set_aside_local(
                    layout,
                    known,
                    column,
                    at_buses - levels[layout.zone_of],
                    modelled - modelled_levels[layout.zone_of],
                    evidence,
                )
    from_above = _from_above(layout, rows, years)
    evidence.outside += from_above
    levels -= from_above

    backwards = []
    for zone in (zone for zone in layout.heads if not np.isnan(levels[zone, COUNT])):
        above, behind = layout.above(zone), layout.behind(zone)
        own, own_modelled = (table[zone] - (table[above] if above >= 0 else 0) for table in (levels, modelled_levels))
        own_years = float(np.median(years[behind][years[behind] > 0]))
        evidence.faults[zone], evidence.expected[zone] = (
            own_years * max(own[COUNT], 0),
            own_years * max(own_modelled[COUNT], 0),
        )
        if min(*own, *own_modelled) > 0:
            evidence.duration_ratios[zone] = own[HOURS] / own[COUNT] / (own_modelled[HOURS] / own_modelled[COUNT])
        backwards += [layout.network.buses[zone].id] * bool(own[COUNT] * own_years < -0.5 and own_modelled[COUNT] >= 0)
    if backwards:
        evidence.doubts.append(
            "no failure data could give the customers behind a device fewer interruptions than those before it, "
            f"as the history does from bus {some(backwards)}; they may be new, or have been fed another way"
        )

    whole, whole_years = _means(layout, [row for row in rows if row.is_line])
    for feeder, buses in (
        (feeder, buses) for feeder, buses in enumerate(layout.topology.feeders) if whole_years[buses[0]]
    ):
        evidence.observed[feeder] = whole[buses[0]]
        if np.isnan(at_buses[buses, COUNT]).all():
            at_buses[buses] = whole[buses[0]]
            evidence.feeder_faults += whole[buses[0], COUNT] * whole_years[buses[0]]
    evidence.at_buses = at_buses
    return evidence


def _means(layout: Layout, rows: Sequence[Matched]) -> tuple[np.ndarray, np.ndarray]:
    """By bus: the indices of its rows, weighed by their years, and the sum of those years."""
    sums, years = np.zeros((len(layout.zone_of), 2)), np.zeros(len(layout.zone_of))
    for matched in rows:
        sums[matched.bus] += matched.row.years * np.array([matched.row.saifi, matched.row.saidi_h], float)
        years[matched.bus] += matched.row.years
    return sums / np.where(years > 0, years, np.nan)[:, None], years


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """By column. It is NaN where a column has any."""
    return np.quantile(values, share, axis=0, weights=weights, method="inverted_cdf") + 0 * values.sum(axis=0)


def _levels(layout: Layout, indices: np.ndarray, years: np.ndarray) -> np.ndarray:
    """By the bus of each zone, the indices of its median customer. A zone without any has the low end of those
    behind."""
    levels = np.full(indices.shape, np.nan)
    for zone in layout.heads:
        behind = layout.behind(zone)
        behind = behind[(years[behind] > 0) & (layout.customers[behind] > 0)]
        own = behind[layout.zone_of[behind] == zone]
        if len(behind):
            buses = own if len(own) else behind
            levels[zone] = _quantile(indices[buses], layout.customers[buses], 0.5 if len(own) else 0.1)
    return levels


def _set_aside_local(
    layout: Layout, buses: list[int], column: int, excess: np.ndarray, modelled_excess: np.ndarray, evidence: Evidence
) -> None:
    """What buses have beyond their zones, less what others lack, comes from their transformers and low-voltage lines.

    Hours also differ within a zone by switching, so they count only at the buses that have further interruptions.
    """
    own, weights = np.nan_to_num(excess[buses] - modelled_excess[buses] * [1, 0]), layout.customers[buses]
    positive = np.maximum(own, 0) * (own[:, [COUNT]] > 0)
    net_share = max(weights @ own[:, COUNT], 0) / (weights @ positive[:, COUNT] or 1)
    evidence.outside[buses, column] = net_share * positive[:, column]


def _from_above(layout: Layout, rows: Sequence[Matched], years: np.ndarray) -> np.ndarray:
    """By bus: the outages of the months in which all the feeders of its source were off alike, which shows the
    grid above."""
    monthly, found = np.full((len(years), 24), np.nan), np.zeros((len(years), 2))
    for matched in (own for own in rows if own.row.saifi_by_month and own.row.saidi_h_by_month and not own.is_line):
        monthly[matched.bus] = months_of(matched.row.saifi_by_month) + months_of(matched.row.saidi_h_by_month)
    by_source = defaultdict(list)
    for feeder in layout.topology.feeders:
        if known := [bus for bus in feeder if layout.customers[bus] and not np.isnan(monthly[bus, 0])]:
            by_source[layout.topology.source_of[feeder[0]]].append(
                _quantile(monthly[known], layout.customers[known], 0.25)
            )
    for source, floors in ((source, np.reshape(own, (-1, 2, 12))) for source, own in by_source.items() if len(own) > 1):
        is_alike = (np.ptp(floors, axis=0) <= _ALIKE * floors.min(axis=0)).all(axis=0)
        found[layout.behind(source)] = floors.min(axis=0) @ is_alike
    return found
