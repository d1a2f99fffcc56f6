"""What the layers say, before anything is connected. Points and shapes are in metres."""

from dataclasses import dataclass, field
from typing import Any

from switchopt.instances.formats.assumptions import Assumptions
from switchopt.instances.formats.circuit.parts import Branch, Failures, Load
from switchopt.instances.formats.gis.plane import Plane

Point = tuple[float, float]


@dataclass
class Span:
    """A line. An end of its branch is empty until the geometry gives it a node."""

    branch: Branch
    shape: Any = None
    feeder: str = ""  # Lines of different feeders join only through a device.


@dataclass
class Fitting:
    """A device, regulator or transformer, as a branch of no length. Its ends are empty where only its point is
    known."""

    branch: Branch
    point: Point | None = None
    line: str = ""  # the id of the span that it stands on, if a column says so
    second_kv: float | None = None  # of a transformer


@dataclass
class Tap:
    """A load or capacitor, or else a source with its `kv`."""

    label: str
    node: str = ""
    point: Point | None = None
    load: Load | None = None
    reach_m: float = 0.0  # It may lie this far from its line, if that is more than the tolerance.
    kv: float = 0.0
    v_pu: float = 1.0
    capacity_kva: float | None = None


@dataclass(frozen=True)
class Problem:
    """Something to mend in the GIS."""

    kind: str
    label: str
    point: Point | None


@dataclass
class Survey:
    name: str
    plane: Plane
    assumptions: Assumptions
    tolerance_m: float = 0.5
    spans: list[Span] = field(default_factory=list)
    fittings: list[Fitting] = field(default_factory=list)
    taps: list[Tap] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    cables_assumed: list[bool] = field(default_factory=list)  # for each line without failure data

    @property
    def branches(self) -> list[Branch]:
        return [span.branch for span in self.spans] + [fitting.branch for fitting in self.fittings]

    def usual_failures(self, length_km: float, is_cable: bool) -> Failures:
        rate_per_km, repair_h = self.assumptions.per_km(is_cable)
        self.cables_assumed.append(is_cable)
        return Failures(rate_per_km * length_km, repair_h)
