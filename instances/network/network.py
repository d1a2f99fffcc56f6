"""The network: buses, lines and devices, immutable and checked on construction."""

import copy
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Real

from switchopt.instances.errors import NetworkError, printable
from switchopt.instances.network.checks import find_catalogue_flaws, find_device_flaws, find_flaws, find_level_flaws
from switchopt.instances.network.elements import Bus, Device, Item, Level, Line
from switchopt.instances.network.origin import Origin
from switchopt.instances.network.records import Fact, Observation, ZoneFit, find_history_flaws
from switchopt.instances.network.topology import Topology, trace_feeders


@dataclass(frozen=True, repr=False)
class Network:
    """Radial feeders under one or more sources, plus normally open ties.

    The ``catalogue`` lists what can be bought, and ``levels`` divide the year by load.
    ``warnings`` holds what its reader assumed, merged or dropped, with what changes the result first.
    The outage ``history`` serves `calibrate`, which leaves its own traces in ``about``, ``fit`` and ``observed``.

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
    warnings: Sequence[str] = field(default=(), compare=False)
    catalogue: Sequence[Item] = ()
    levels: Sequence[Level] = ()
    history: Sequence[Observation] = field(default=(), compare=False)
    about: Sequence[Fact] = field(default=(), compare=False)
    fit: Sequence[ZoneFit] = field(default=(), compare=False)
    observed: Sequence[Observation] = field(default=(), compare=False)
    topology: Topology = field(init=False, compare=False)
    _origin: Origin | None = field(default=None, init=False, compare=False)  # if it comes from a foreign format

    def __post_init__(self) -> None:
        for table in (
            "buses",
            "lines",
            "devices",
            "warnings",
            "catalogue",
            "levels",
            "history",
            "about",
            "fit",
            "observed",
        ):
            object.__setattr__(self, table, tuple(getattr(self, table)))
        object.__setattr__(self, "name", printable(str(self.name)))
        flaws = find_flaws(self.buses, self.lines, self.devices)
        if (
            flaws := flaws
            + find_catalogue_flaws(self.catalogue)
            + find_level_flaws(self.levels)
            + find_history_flaws(self.history)
        ):
            raise NetworkError(flaws)
        object.__setattr__(self, "topology", trace_feeders(self.buses, self.lines, self.devices))

    def __repr__(self) -> str:
        return (
            f"<Network {self.name!r}: {len(self.buses)} buses, {len(self.topology.feeders)} feeders, "
            f"{len(self.topology.ties)} ties, {self.load_kw:,.0f} kW>"
        )

    def _as_built(self, devices: Sequence[Device]) -> "Network":
        """The same with these devices and no catalogue. Checking and tracing the rest again would take far longer."""
        if flaws := find_device_flaws(devices, {line.id: line for line in self.lines}):
            raise NetworkError(flaws)
        other = copy.copy(self)
        vars(other).update(devices=tuple(devices), catalogue=())
        vars(other).pop("fingerprint", None)
        return other

    def _fact(self, key: str) -> str | None:
        return next((fact.value for fact in self.about if fact.key == key), None)

    def tapped_end(self, line: Line) -> Bus:
        """The end to which a line's impedance, rating and tap refer."""
        start, end = (self.buses[self.topology.bus_index[name]] for name in (line.from_bus, line.to_bus))
        return start if start.kv < end.kv else end

    @cached_property
    def load_kw(self) -> float:
        return sum(bus.p_kw for bus in self.buses)

    @cached_property
    def customers(self) -> int:
        return sum(bus.customers for bus in self.buses)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of everything but the names and the drawing, whatever the order of the rows."""
        digest = hashlib.sha256()
        for table in (self.buses, self.lines, self.devices, self.catalogue, self.levels):
            digest.update("\n".join(sorted(_canonical(item) for item in table)).encode())
        return digest.hexdigest()[:32]


def _canonical(item: Bus | Line | Device | Item | Level) -> str:
    # Defaults are left out, so that a field added later keeps stored fingerprints valid.
    values = {}
    for spec in fields(item):
        value = getattr(item, spec.name)
        if (spec.name not in ("x", "y", "name") or isinstance(item, Item)) and value != spec.default:
            values[spec.name] = f"{float(value):.12g}" if isinstance(value, Real) else str(value)
    return json.dumps(values, sort_keys=True)
