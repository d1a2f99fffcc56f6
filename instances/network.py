"""The network: buses, lines and devices, immutable and checked on construction."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Real
from typing import Literal

from switchopt.instances.checks import find_flaws
from switchopt.instances.errors import NetworkError
from switchopt.instances.topology import Topology, trace_feeders

DeviceKind = Literal["breaker", "fuse", "remote", "manual"]

MANUAL_SWITCHING_H = 1.0


@dataclass(frozen=True, slots=True)
class Bus:
    """A source, a junction or a load point.

    ``capacity_kva`` (None for no limit) and ``v_set_pu`` matter at sources only.
    ``failure_rate`` (per year) and ``repair_h`` describe the bus's own transformer.
    """

    id: str
    kv: float
    source: bool = False
    p_kw: float = 0.0
    q_kvar: float = 0.0
    customers: int = 0
    capacity_kva: float | None = None
    v_set_pu: float = 1.0
    failure_rate: float = 0.0
    repair_h: float = 0.0
    x: float | None = None
    y: float | None = None


@dataclass(frozen=True, slots=True)
class Line:
    """A line between two buses, in either direction. A normally open one is a tie and does not fail."""

    id: str
    from_bus: str
    to_bus: str
    failure_rate: float = 0.0
    repair_h: float = 0.0
    r_ohm: float = 0.0
    x_ohm: float = 0.0
    ampacity_a: float | None = None
    normally_open: bool = False
    candidate: bool = True
    cost: float | None = None
    length_km: float | None = None


@dataclass(frozen=True, slots=True)
class Device:
    """A breaker, fuse or switch on a line: at the end by bus ``at``, or in the middle if that is None.

    Without a ``switching_h``, a manual switch takes an hour and the other kinds act at once.
    """

    line: str
    kind: DeviceKind
    at: str | None = None
    switching_h: float | None = None

    def ready_h(self, on_tie: bool) -> float:
        """Hours after a fault from which this device can be used."""
        if self.kind in ("breaker", "fuse") and not on_tie:
            return 0.0
        if self.switching_h is not None:
            return self.switching_h
        return MANUAL_SWITCHING_H if self.kind == "manual" else 0.0


@dataclass(frozen=True, repr=False)
class Network:
    """Radial feeders under one or more sources, plus normally open ties.

    Raises
    ------
    InputError
        Naming every loop, bus without supply, unknown or repeated id and impossible figure.

    Examples
    --------
    >>> Network(
    ...     buses=[Bus("S", kv=11, source=True), Bus("A", kv=11, p_kw=500)],
    ...     lines=[Line("L1", "S", "A", failure_rate=0.1, repair_h=2)],
    ... )
    <Network 'network': 2 buses, 1 feeders, 0 ties, 500 kW>
    """

    buses: Sequence[Bus]
    lines: Sequence[Line]
    devices: Sequence[Device] = ()
    name: str = field(default="network", compare=False)
    topology: Topology = field(init=False, compare=False)

    def __post_init__(self) -> None:
        for table in ("buses", "lines", "devices"):
            object.__setattr__(self, table, tuple(getattr(self, table)))
        if flaws := find_flaws(self.buses, self.lines, self.devices):
            raise NetworkError(flaws)
        object.__setattr__(self, "topology", trace_feeders(self.buses, self.lines))

    def __repr__(self) -> str:
        return (
            f"<Network {self.name!r}: {len(self.buses)} buses, {len(self.topology.feeders)} feeders, "
            f"{len(self.topology.ties)} ties, {self.load_kw:,.0f} kW>"
        )

    @cached_property
    def load_kw(self) -> float:
        return sum(bus.p_kw for bus in self.buses)

    @cached_property
    def customers(self) -> int:
        return sum(bus.customers for bus in self.buses)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of everything but the name and the drawing, whatever the order of the rows."""
        digest = hashlib.sha256()
        for table in (self.buses, self.lines, self.devices):
            digest.update("\n".join(sorted(_canonical(item) for item in table)).encode())
        return digest.hexdigest()[:32]


def _canonical(item: Bus | Line | Device) -> str:
    # Defaults are left out, so that a field added later keeps stored fingerprints valid.
    values = {}
    for spec in fields(item):
        value = getattr(item, spec.name)
        if spec.name not in ("x", "y") and value != spec.default:
            values[spec.name] = f"{float(value):.12g}" if isinstance(value, Real) else str(value)
    return json.dumps(values, sort_keys=True)
