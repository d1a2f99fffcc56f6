"""Buses, lines and devices."""

from dataclasses import InitVar, dataclass, field
from typing import Literal

from switchopt.instances.errors import InputError

LineKind = Literal["line", "transformer", "regulator"]
DeviceKind = Literal["breaker", "fuse", "remote", "manual", "recloser"]

PROTECTIVE_KINDS = ("breaker", "fuse", "recloser")  # these trip by themselves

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
    name: str = ""


@dataclass(frozen=True, slots=True)
class Line:
    """A line, transformer or regulator between two buses. A normally open one is a tie and does not fail.

    A transformer's ``r_ohm``, ``x_ohm`` and ``ampacity_a`` refer to the end with the lower ``kv`` (``to_bus`` if
    they are equal), whose per-unit voltage is multiplied by ``tap``. A regulator holds ``v_set_pu`` at its
    normally downstream end, as far as a ratio of 1 ± ``tap_range`` allows. ``failure_rate_per_km``, with
    ``length_km``, may be given in place of ``failure_rate``.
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
