"""What the user says about a file, where its format is silent."""

from dataclasses import dataclass, fields

from switchopt.instances.network import MANUAL_SWITCHING_H
from switchopt.instances.question.study import check_number


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """What a pandapower net does not say. Rates are per km and year.

    ``source_v_pu`` is the voltage held at each source busbar; by default that of the external grid.
    """

    overhead_failure_rate: float = 0.065
    overhead_repair_h: float = 5.0
    cable_failure_rate: float = 0.04
    cable_repair_h: float = 30.0
    manual_switching_h: float = MANUAL_SWITCHING_H
    source_v_pu: float | None = None

    def __post_init__(self) -> None:
        for spec in fields(self):
            if spec.name != "source_v_pu" or self.source_v_pu is not None:
                check_number(spec.name, getattr(self, spec.name))


@dataclass(frozen=True)
class Reading:
    """What every reader is given beside the path."""

    encoding: str | None = None
    assumptions: Assumptions = Assumptions()
