"""Buses, lines and devices."""

from dataclasses import dataclass
from typing import Literal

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
