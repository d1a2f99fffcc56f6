"""What the user says about a file, where its format is silent."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from switchopt.instances.errors import InputError
from switchopt.instances.files import PathLike
from switchopt.instances.network import MANUAL_SWITCHING_H
from switchopt.instances.question.study import check_choice, check_number

KM_PER_UNIT = {
    "mi": 1.609344,
    "kft": 0.3048,
    "km": 1.0,
    "m": 1e-3,
    "ft": 0.3048e-3,
    "in": 0.0254e-3,
    "cm": 1e-5,
    "mm": 1e-6,
}


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """What a foreign file does not say. Rates are per year.

    Parameters
    ----------
    overhead_failure_rate, overhead_repair_h, cable_failure_rate, cable_repair_h
        For pandapower and OpenDSS lines that have no failure data of their own. Rates are per km.
    source_v_pu
        The voltage held at each source busbar; by default what the file implies.
    sources
        The buses at which the study starts; by default the busbars of the stations.
    failure_data
        For OpenDSS: ``script`` uses what the script sets, and ``opendss`` the engine's defaults too.
    length_unit
        For OpenDSS lines that state none.
    failure_rate_per_ohm, repair_h
        For MATPOWER and REDS files, which have no lengths. From Benavides, Buriol and Ritt.
    temporary_h
        For OpenDSS, which itself counts no hours: how long a temporary fault lasts if no recloser clears it.
    open
        Lines or switches that are normally open, although the file has them closed.
    open_loops
        Open each closed loop: at a bypass, else at the switch with the least current, else at such a line.
    feeders, substations
        For BDGD: the part to read.
    """

    overhead_failure_rate: float = 0.065
    overhead_repair_h: float = 5.0
    cable_failure_rate: float = 0.04
    cable_repair_h: float = 30.0
    manual_switching_h: float = MANUAL_SWITCHING_H
    source_v_pu: float | None = None
    sources: Sequence[str] = ()
    failure_data: Literal["script", "opendss"] = "script"
    length_unit: str | None = None
    failure_rate_per_ohm: float = 0.0696
    repair_h: float = 2.0
    temporary_h: float = 0.0
    open: Sequence[str] = ()
    open_loops: bool = False
    feeders: Sequence[str] = ()
    substations: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name.endswith(("_rate", "_h", "_ohm")) or (name == "source_v_pu" and value is not None):
                check_number(name, value)
        check_choice("failure_data", self.failure_data, ("script", "opendss"))
        if self.length_unit is not None:
            check_choice("length_unit", self.length_unit, tuple(KM_PER_UNIT))
        for name, what in (
            ("sources", "buses"),
            ("open", "lines or switches"),
            ("feeders", "ids"),
            ("substations", "ids"),
        ):
            if isinstance(ids := getattr(self, name), (str, int)):
                raise InputError(f"{name} must be a list of {what}, not {ids!r}")
            object.__setattr__(self, name, tuple(map(str, ids)))

    def per_km(self, cable: bool) -> tuple[float, float]:
        """The failure rate and the hours to repair."""
        if cable:
            return self.cable_failure_rate, self.cable_repair_h
        return self.overhead_failure_rate, self.overhead_repair_h

    def describe_per_km(self, overhead: int, cables: int) -> str:
        parts = [
            f"{self.per_km(cable)[0]:g} failures/km/yr and {self.per_km(cable)[1]:g} h repairs for {count:,} {kind}"
            for cable, count, kind in ((False, overhead, "overhead or untyped lines"), (True, cables, "cables"))
            if count
        ]
        return f"assumed {', and '.join(parts)}: these are placeholders"

    def describe_per_ohm(self) -> str:
        return (
            f"assumed {self.failure_rate_per_ohm:g} failures a year per ohm of resistance, and {self.repair_h:g} h "
            "repairs: these are placeholders"
        )


@dataclass(frozen=True)
class Reading:
    """What every reader is given beside the path."""

    encoding: str | None = None
    assumptions: Assumptions = Assumptions()
    problems: PathLike | None = None  # where a GIS reader writes what should be mended
