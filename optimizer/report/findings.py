"""What the report says about a plan beyond its indices: every fault's story, and what follows from them."""

from collections import defaultdict
from typing import Any

from switchopt.models.simulator.plan.cases import Isolation
from switchopt.models.simulator.plan.explain import Restoration, explain_stage
from switchopt.models.simulator.plan.outages import FeederOutages, Outages
from switchopt.results.display import Table
from switchopt.results.evaluation import fault_id
from switchopt.results.result import Result
from switchopt.results.wording import label


class Stories:
    """For the page's script. Areas go by sector, not by bus, which keeps large networks small.

    `partitions` has the sector of each of a feeder's buses in a stage, `stories` what happens in one
    stage after some fault, and `faults` the sequence of stories for each line or bus that can fail. They are told
    at the highest load level.
    """

    def __init__(self, result: Result) -> None:
        self.simulator = result._scoring.simulator
        self._kwh = {(fault.element, fault.id, fault.temporary): fault.eens_kwh for fault in result.after.faults}
        self.partitions: list[dict[str, Any]] = []
        self.stories: list[dict[str, Any]] = []
        self.faults: dict[str, dict[int, Any]] = {"line": {}, "bus": {}, "temporary": {}}
        self._blocked_kwh: dict[tuple[str, str], float] = defaultdict(float)
        self._blocked_faults: dict[tuple[str, str], set] = defaultdict(set)
        for feeder in Outages(result._scoring.restorations):
            self._add_feeder(feeder)

    def _add_feeder(self, feeder: FeederOutages) -> None:
        told: dict[tuple[int, Isolation], tuple[int, Restoration]] = {}
        for index, stage in enumerate(feeder.stages):
            self.partitions.append({"feeder": feeder.feeder, "sectors": stage.sector_of.tolist()})
            for isolation, arcs in stage.arcs.items():
                story = explain_stage(self.simulator, feeder, stage, isolation, stage.end_h)
                told[index, isolation] = len(self.stories), story
                self.stories.append(
                    {
                        "partition": len(self.partitions) - 1,
                        "dark": [isolation.top, int(stage.sectors["end"][isolation.top])],
                        "black": [sector for sector in isolation[1:] if sector >= 0],
                        "restored": arcs["sector"].tolist(),
                    }
                    | {
                        name: getattr(story, name)
                        for name in ("start_h", "opened", "closed", "restored_kw", "lost_kw", "outcome")
                    }
                )
        for group in feeder.groups:
            sequence = [told[key] for key in enumerate(group.isolations)]
            for fault in group.faults:
                kwh = self._kwh.get(
                    (fault.element, fault_id(self.simulator.problem.network, fault), fault.temporary), 0.0
                )
                told_of = self.faults["temporary" if fault.temporary else fault.element]
                told_of[fault.position] = [fault.rate, fault.repair_h, [at for at, _ in sequence], float(f"{kwh:.3g}")]
                for stage, (_, story) in zip(feeder.stages, sequence, strict=False):
                    self._blame(story, fault.rate * stage.hours(fault.repair_h), fault)

    def _blame(self, story: Restoration, hours_per_year: float, fault: object) -> None:
        blocked_kw: dict[tuple[str, str], float] = defaultdict(float)
        for obstacle in story.obstacles:
            limit: tuple[str, str] = (obstacle.violation.kind, obstacle.violation.element)
            blocked_kw[limit] = max(blocked_kw[limit], obstacle.load_kw)
        for limit, kw in blocked_kw.items():
            self._blocked_kwh[limit] += hours_per_year * kw
            self._blocked_faults[limit].add(fault)

    def bottlenecks(self) -> Table:
        words = {"current": "rating of line", "voltage": "voltage at bus", "capacity": "capacity of source"}
        network = self.simulator.problem.network
        names = [{element.id: label(element) for element in table} for table in (network.buses, network.lines)]
        return [
            {
                "limit": f"{words.get(kind, 'voltage collapse under')} {names[kind == 'current'][element]}",
                "faults": len(self._blocked_faults[kind, element]),
                "blocked_kwh": kwh,
            }
            for (kind, element), kwh in sorted(self._blocked_kwh.items(), key=lambda item: -item[1])
            if kwh > 0
        ]
