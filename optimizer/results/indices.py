"""The reliability indices of a plan: for the system, and by feeder, load point and fault."""

from dataclasses import asdict, dataclass, field
from typing import Any

from switchopt.results.display import Table, Tabular


@dataclass(frozen=True)
class Indices:
    """Per year, for a feeder (named by its first line) or a load point. None where there are no customers.

    ``load_kw`` is the average load.
    """

    id: str
    load_kw: float
    customers: int
    eens_kwh: float
    saifi: float | None
    saidi_h: float | None
    caidi_h: float | None
    asai: float | None
    maifi: float | None = None
    interruption_cost: float | None = None


@dataclass(frozen=True)
class FaultLoss:
    id: str
    element: str  # "line" or "bus"
    failure_rate: float
    repair_h: float
    eens_kwh: float
    temporary: bool = False


@dataclass(frozen=True)
class Evaluation(Tabular):
    """A plan's indices per year: for the system, and in ``feeders``, ``load_points`` and ``faults``.

    ``interruption_cost`` is None unless every load has a value. If a restoration was ``cut_short``, the true
    EENS lies in ``eens_range_kwh``. ``cemi`` maps n to the share of customers with n or more interruptions in a year.
    ``yearly``, ``standard_error`` and ``leans_on`` are there if `evaluate` was asked for years or for failing devices.
    """

    switches: tuple[str, ...]
    eens_kwh: float
    saifi: float | None
    saidi_h: float | None
    caidi_h: float | None
    asai: float | None
    restoration: str
    cut_short: bool
    notes: tuple[str, ...]
    feeders: tuple[Indices, ...] = field(repr=False)
    load_points: tuple[Indices, ...] = field(repr=False)
    faults: tuple[FaultLoss, ...] = field(repr=False)
    maifi: float | None = None
    interruption_cost: float | None = None
    eens_range_kwh: tuple[float, float] | None = None
    cemi: dict[int, float] | None = field(default=None, repr=False, hash=False)
    yearly: dict[str, dict[str, float]] | None = field(default=None, repr=False, hash=False)
    standard_error: dict[str, float] | None = field(default=None, repr=False, hash=False)
    leans_on: tuple[dict[str, Any], ...] = field(default=(), repr=False, hash=False)

    def __str__(self) -> str:
        return f"{len(self.switches)} new switches: EENS {self.eens_kwh:,.2f} kWh/yr"

    def summary(self) -> dict[str, float | None]:
        names = ("eens_kwh", "saifi", "saidi_h", "caidi_h", "asai", "maifi")
        return {
            name: getattr(self, name)
            for name in (*names, *["interruption_cost"] * (self.interruption_cost is not None))
        }

    def tables(self) -> dict[str, Table]:
        parts = {
            name: [dict(vars(row)) for row in getattr(self, name)] for name in ("feeders", "load_points", "faults")
        }
        return {"system": [self.summary()], **parts}

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)
