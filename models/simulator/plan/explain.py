"""This module says what happens after one fault, in the words of an operator."""

from collections.abc import Iterator
from dataclasses import dataclass

from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.flow.normal_state import Feed
from switchopt.models.simulator.flow.violations import Violation
from switchopt.models.simulator.plan.cases import Isolation
from switchopt.models.simulator.plan.outages import FeederOutages, Stage


@dataclass(frozen=True)
class Obstacle:
    """Closing `line` would restore `load_kw` more, but would cause `violation`."""

    line: str
    load_kw: float
    violation: Violation

    def __str__(self) -> str:
        return f"feeding {self.load_kw:,.0f} kW more through {self.line} would give {self.violation}"


@dataclass(frozen=True)
class Restoration:
    """One stage after a fault. Buses and lines go by id, and loads are those of the load flow at the highest level.

    ``black`` is the faulted section, ``restored`` is fed over ties, and ``unserved`` is healthy but off,
    for the reasons in ``obstacles`` or for want of a tie. ``lost_kw`` is black and unserved together.
    """

    start_h: float
    end_h: float
    black: tuple[str, ...]
    restored: tuple[str, ...]
    unserved: tuple[str, ...]
    opened: tuple[str, ...]
    closed: tuple[str, ...]
    restored_kw: float
    lost_kw: float
    obstacles: tuple[Obstacle, ...]
    waits_for_switching: bool = False  # slower switches would make the faulted section smaller

    @property
    def limit(self) -> str | None:
        """Say what stopped the restoration, or None if only the faulted section is off and no switch can shrink it."""
        reasons = [str(obstacle) for obstacle in self.obstacles] or ["no usable tie reaches the rest"] * bool(
            self.unserved
        )
        reasons += ["the switches nearer to the fault have yet to be operated"] * self.waits_for_switching
        return "; ".join(reasons) or None

    @property
    def outcome(self) -> str:
        """Give the `limit`, or say what holds in its absence."""
        return self.limit or (
            "nothing: only the faulted section is off" if self.lost_kw else "nothing: all load is back"
        )


def explain_stage(
    simulator: Simulator, outages: FeederOutages, stage: Stage, isolation: Isolation, repair_h: float
) -> Restoration:
    """Describe one stage of a fault: what is off, what is switched, and what stops a fuller restoration."""
    network, kw = simulator.problem.network, simulator.levels[simulator.peak].electrics.kw
    feeder, buses = outages.feeder, simulator.buses_of(outages.feeder)
    sector_of = dict(zip(buses.tolist(), stage.sector_of.tolist(), strict=True))
    dark = buses[(stage.sector_of >= isolation.top) & (stage.sector_of < stage.sectors["end"][isolation.top])].tolist()
    is_black = (stage.sector_of == isolation.black) | (stage.sector_of == isolation.also_black)
    black = buses[is_black].tolist()

    feeds: list[Feed] = []
    for sector_bus, line in stage.arcs[isolation][["bus", "line"]].tolist():
        feeds += _feed_sector(simulator, sector_of, int(simulator.order[sector_bus]), line)
    restored = {feed[0] for feed in feeds}
    unserved = set(dark) - restored - set(black)
    carrying = {feed[2] for feed in feeds}
    borders = _borders(simulator, stage, isolation)
    # The top border always opens; the others only where power would otherwise cross them.
    opened = [
        line
        for line in borders
        if line not in carrying and (line == borders[0] or not restored.isdisjoint(network.topology.line_ends[line]))
    ]

    obstacles = []
    for line, bus in _ways_into(simulator, [*borders[1:], *stage.usable_ties], unserved, set(dark) - restored):
        more = _feed_sector(simulator, sector_of, bus, line)
        if broken := simulator.replays[simulator.peak].violations(feeder, set(dark), feeds + more):
            obstacles.append(Obstacle(network.lines[line].id, float(sum(kw[feed[0]] for feed in more)), broken[0]))
    return Restoration(
        start_h=stage.start_h,
        end_h=min(stage.end_h, repair_h),
        black=tuple(network.buses[bus].id for bus in sorted(black)),
        restored=tuple(network.buses[bus].id for bus in sorted(restored)),
        unserved=tuple(network.buses[bus].id for bus in sorted(unserved)),
        opened=tuple(network.lines[line].id for line in opened),
        closed=tuple(network.lines[feed[2]].id for feed in feeds if network.lines[feed[2]].normally_open),
        restored_kw=float(kw[sorted(restored)].sum()),
        lost_kw=float(kw[sorted([*black, *unserved])].sum()),
        obstacles=tuple(obstacles),
        waits_for_switching=len(set(outages.stages[-1].sector_of[is_black].tolist()))
        > sum(own >= 0 for own in isolation[1:]),
    )


def _borders(simulator: Simulator, stage: Stage, isolation: Isolation) -> list[int]:
    """Return the switched line above each sector that is off its normal supply, the top one first."""
    tops = stage.sectors["top"][isolation.top : stage.sectors["end"][isolation.top]]
    return simulator.grid.buses["line"][tops].tolist()


def _ways_into(simulator: Simulator, lines: list[int], unserved: set[int], off: set[int]) -> Iterator[tuple[int, int]]:
    for line in dict.fromkeys(lines):
        ends = simulator.problem.network.topology.line_ends[line]
        for bus, tail in (ends, ends[::-1]):
            if bus in unserved and tail not in off:
                yield line, bus


def _feed_sector(simulator: Simulator, sector_of: dict[int, int], entry_bus: int, line: int) -> list[Feed]:
    """Return the feeds of the whole sector of `entry_bus`, when power enters over `line`."""
    topology, sector = simulator.problem.network.topology, sector_of[entry_bus]
    feeds, bus = [(entry_bus, sum(topology.line_ends[line]) - entry_bus, line)], entry_bus
    while sector_of.get(topology.parent[bus]) == sector:
        feeds.append((topology.parent[bus], bus, topology.supply_line[bus]))
        bus = topology.parent[bus]
    reversed_buses = {feed[0] for feed in feeds}
    start = simulator.index_of[bus]
    below = simulator.order[start : start + topology.subtree_size[bus]].tolist()
    return feeds + [
        (other, topology.parent[other], topology.supply_line[other])
        for other in below
        if sector_of[other] == sector and other not in reversed_buses
    ]
