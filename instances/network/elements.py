"""Buses, lines and devices, what can be bought, and the levels of load."""

from dataclasses import InitVar, dataclass, field
from typing import Literal

from switchopt.instances.errors import InputError

LineKind = Literal["line", "transformer", "regulator"]
DeviceKind = Literal["breaker", "fuse", "remote", "manual", "recloser"]
ItemKind = Literal["manual", "remote", "recloser", "fuse"]

PROTECTIVE_KINDS = ("breaker", "fuse", "recloser")  # these trip by themselves

HOURS_PER_YEAR = 8760
MANUAL_SWITCHING_H = 1.0


@dataclass(frozen=True, slots=True)
class Bus:
    """A source, a junction or a load point.

    ``capacity_kva`` (None for no limit) and ``v_set_pu`` matter at sources only.
    ``failure_rate`` (per year) and ``repair_h`` describe the bus's own transformer.
    The load flow uses ``p_kw``, and energy and cost use ``average_kw``. ``value_per_kwh`` is that of energy not
    supplied, and ``value_per_kw`` that of each interruption, per average kW. ``outside_saifi`` and ``outside_saidi_h``
    are its yearly outages that no device can prevent, such as those of the grid above and of the low-voltage side.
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
    name: str = ""
    average_kw: float | None = None
    value_per_kwh: float | None = None
    value_per_kw: float = 0.0
    outside_saifi: float = 0.0
    outside_saidi_h: float = 0.0


@dataclass(frozen=True, slots=True)
class Line:
    """A line, transformer or regulator between two buses. A normally open one is a tie and does not fail.

    A transformer's ``r_ohm``, ``x_ohm`` and ``ampacity_a`` refer to the end with the lower ``kv`` (``to_bus`` if
    they are equal), whose per-unit voltage is multiplied by ``tap``. A regulator holds ``v_set_pu`` at its
    normally downstream end, as far as a ratio of 1 ± ``tap_range`` allows. ``failure_rate_per_km``, with
    ``length_km``, may be given in place of ``failure_rate``. A temporary fault that no recloser clears
    lasts ``temporary_h``.
    """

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
    kind: LineKind = "line"
    tap: float = 1.0
    v_set_pu: float = 1.0
    tap_range: float = 0.1
    name: str = ""
    temporary_rate: float = 0.0
    temporary_h: float = 0.0
    failure_rate_per_km: InitVar[float | None] = field(default=None, kw_only=True)

    def __post_init__(self, failure_rate_per_km: float | None) -> None:
        if failure_rate_per_km is None:
            return
        if self.length_km is None or self.failure_rate:
            raise InputError(f"line {self.id!r}: failure_rate_per_km needs a length_km, and no failure_rate")
        object.__setattr__(self, "failure_rate", failure_rate_per_km * self.length_km)


@dataclass(frozen=True, slots=True)
class Device:
    """A breaker, recloser, fuse or switch on a line: at the end by bus ``at``, or in the middle if that is None.

    Without a ``switching_h``, a manual switch takes an hour and the other kinds act at once.
    """

    line: str
    kind: DeviceKind
    at: str | None = None
    switching_h: float | None = None

    def ready_h(self, on_tie: bool) -> float:
        """Hours after a fault from which this device can be used."""
        if self.kind in PROTECTIVE_KINDS and not on_tie:
            return 0.0
        if self.switching_h is not None:
            return self.switching_h
        return MANUAL_SWITCHING_H if self.kind == "manual" else 0.0


@dataclass(frozen=True, slots=True)
class Item:
    """A device that can be bought. A line's own ``cost`` is added to its price.

    ``upgrade_cost`` applies where it replaces a slower switch. ``max_kw`` is the most load that may lie behind it.
    """

    name: str
    kind: ItemKind
    cost: float
    switching_h: float | None = None
    upgrade_cost: float | None = None
    max_kw: float | None = None

    def ready_h(self, on_tie: bool) -> float:
        return Device("", self.kind, None, self.switching_h).ready_h(on_tie)


@dataclass(frozen=True, slots=True)
class Level:
    """For a ``share`` of the year, every load is multiplied by ``load_scale`` and every rate by ``failure_scale``."""

    share: float
    load_scale: float
    failure_scale: float = 1.0
