"""A circuit as a power-flow tool draws it: every voltage level, couplers, parallel rows and dead ends."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

from switchopt.instances.network import DeviceKind, LineKind
from switchopt.instances.notices import Bearing, warn

STRONGEST_FIRST: tuple[DeviceKind, ...] = ("recloser", "breaker", "fuse", "remote", "manual")


@dataclass
class Failures:
    rate: float = 0.0
    repair_h: float = 0.0
    temporary_rate: float = 0.0

    def __add__(self, other: "Failures") -> "Failures":
        rate, temporary_rate = self.rate + other.rate, self.temporary_rate + other.temporary_rate
        if not self.rate or not other.rate or self.repair_h == other.repair_h:
            return Failures(rate, other.repair_h if other.rate or not self.repair_h else self.repair_h, temporary_rate)
        return Failures(rate, (self.rate * self.repair_h + other.rate * other.repair_h) / rate, temporary_rate)


@dataclass
class Load:
    label: str  # as the user knows it, such as "load 3"
    kva: complex
    customers: int = 1
    solved_kw: float | None = None  # in the solution that the file holds or its engine gives
    average_kw: float | None = None


@dataclass
class Node:
    id: str
    kv: float
    name: str = ""
    x: float | None = None
    y: float | None = None
    loads: list[Load] = field(default_factory=list)
    infeed_pu: float | None = None  # the voltage of an outside grid that is joined here
    solved_pu: float | None = None  # where the format's own load flow tells
    compared_pu: float | None = None  # where that load flow is for the same state as ours, and balanced enough
    failures: Failures = field(default_factory=Failures)

    @property
    def is_loaded(self) -> bool:
        return any(load.kva.real > 0 for load in self.loads)


@dataclass
class Switch:
    label: str
    kind: DeviceKind
    end: int | None  # of its branch: 0, 1, or None for the middle
    closed: bool = True
    is_typed: bool = False  # Its kind holds on a tie too, where a power-flow format's switch is taken as manual.


@dataclass
class Branch:
    """`z_ohm` and `ampacity_a` refer to its second end, whose per-unit voltage is multiplied by `ratio`."""

    id: str
    label: str
    ends: list[str]
    kind: LineKind = "line"
    z_ohm: complex = 0j
    ampacity_a: float | None = None
    ratio: float = 1.0
    v_set_pu: float | None = None  # that a tap changer holds at its second end
    tap_range: float = 0.1
    failures: Failures = field(default_factory=Failures)
    length_km: float | None = None
    name: str = ""
    in_service: bool = True
    is_coupler: bool = False  # nothing but a switch
    is_gear: bool = False  # It could stand within a station, as a switch, a regulator, a reactor or a short link can.
    fails_only_if_studied: bool = False  # Its failures are placeholders, which a gathered secondary does not get.
    rating_kva: float | None = None  # of a transformer
    switches: list[Switch] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)  # of the others that it stands for too

    @property
    def closed(self) -> bool:
        return self.in_service and all(switch.closed for switch in self.switches)

    def other(self, node: str) -> str:
        return self.ends[self.ends[0] == node]


@dataclass
class Circuit:
    name: str
    nodes: dict[str, Node] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    tool: str = ""  # that has solved it, if any has

    def warn(self, text: str, bearing: Bearing = Bearing.DROPPED) -> None:
        warn(f"{self.name}: {text}", bearing)

    def touching(self, usable: Callable[[Branch], bool] = lambda _: True) -> dict[str, list[Branch]]:
        found = defaultdict(list)
        for branch in filter(usable, self.branches):
            for node in branch.ends:
                found[node].append(branch)
        return found

    def groups(self, joins: Callable[[Branch], bool]) -> dict[str, str]:
        """For each node, the first of those that such branches join it to."""
        touching, first = self.touching(joins), dict[str, str]()
        for node in self.nodes:
            if node not in first:
                first |= dict.fromkeys(reach([node], touching), node)
        return first

    def turned(self, branch: Branch, first: str) -> Branch:
        """The same branch, described from the end `first`."""
        if branch.ends[0] == first:
            return branch
        turns = self.nodes[first].kv / self.nodes[branch.ends[0]].kv * branch.ratio
        return replace(
            branch,
            ends=branch.ends[::-1],
            z_ohm=branch.z_ohm / turns**2,
            ampacity_a=branch.ampacity_a and branch.ampacity_a * turns,
            ratio=1 / branch.ratio,
            switches=[
                replace(switch, end=None if switch.end is None else 1 - switch.end) for switch in branch.switches
            ],
        )

    def in_parallel(self, rows: Sequence[Branch]) -> Branch:
        """One branch for several between the same nodes. It can be opened only where each of them can."""
        rows = [self.turned(row, rows[0].ends[0]) for row in rows]
        ideal = [row for row in rows if not row.z_ohm]
        admittance = 0j if ideal else sum(1 / row.z_ohm for row in rows)
        z_ohm = 1 / admittance if admittance else 0j
        shares = [(not row.z_ohm) / len(ideal) if ideal else abs(z_ohm / row.z_ohm) for row in rows]
        limits_a = [row.ampacity_a / share for row, share in zip(rows, shares, strict=True) if row.ampacity_a and share]
        held = [row.v_set_pu for row in rows if row.v_set_pu]
        switches = []
        for end in (0, None, 1):
            here = [[switch for switch in row.switches if switch.end == end] for row in rows]
            if all(here):
                kind = max((strongest(found).kind for found in here), key=STRONGEST_FIRST.index)
                switches += [replace(switch, kind=kind) for found in here for switch in found]
        return replace(
            next((row for row in rows if row.kind != "line"), rows[0]),
            id=rows[0].id,
            z_ohm=z_ohm,
            ampacity_a=min(limits_a, default=None),
            ratio=math.fsum(row.ratio for row in rows) / len(rows),
            v_set_pu=math.fsum(held) / len(held) if held else None,
            failures=sum((row.failures for row in rows), Failures()),
            in_service=all(row.closed or (row.in_service and bool(switches)) for row in rows),
            switches=switches,
            labels=[label for row in rows for label in (row.label, *row.labels)][1:],
        )

    def in_series(self, first: str, run: Sequence[Branch]) -> Branch:
        """One open branch for a run that starts at `first`."""
        whole = self.turned(run[0], first)
        for piece in run[1:]:
            piece = self.turned(piece, whole.ends[1])
            turns = self.nodes[piece.ends[1]].kv / self.nodes[piece.ends[0]].kv * piece.ratio
            limits_a = [whole.ampacity_a and whole.ampacity_a / turns, piece.ampacity_a]
            whole = replace(
                whole,
                ends=[first, piece.ends[1]],
                kind="line" if whole.kind == piece.kind == "line" else "transformer",
                z_ohm=whole.z_ohm * turns**2 + piece.z_ohm,
                ampacity_a=min(filter(None, limits_a), default=None),
                ratio=whole.ratio * piece.ratio,
                length_km=(whole.length_km or 0) + (piece.length_km or 0),
                in_service=whole.in_service and piece.in_service,
                switches=[replace(switch, end=None) for switch in (*whole.switches, *piece.switches)],
                labels=[*whole.labels, piece.label, *piece.labels],
            )
        return whole


def strongest(switches: Iterable[Switch]) -> Switch:
    return min(switches, key=lambda switch: STRONGEST_FIRST.index(switch.kind))


def reach(
    seeds: Iterable[str], touching: dict[str, list[Branch]], enters: Callable[[str], bool] = lambda _: True
) -> dict[str, Branch | None]:
    """The nodes reached from the seeds, nearest first, each with the branch that it was reached over."""
    reached: dict[str, Branch | None] = dict.fromkeys(seeds)
    queue = list(reached)
    for node in queue:
        for branch in touching.get(node, ()):
            if (other := branch.other(node)) not in reached and enters(other):
                reached[other] = branch
                queue.append(other)
    return reached
