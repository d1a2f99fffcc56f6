"""How a plan fares when the data are not what they were taken to be."""

import math
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from switchopt.instances.network import Network
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.sampling import Uncertainty
from switchopt.instances.question.study import Study
from switchopt.results.display import OBJECTIVE_WORDS, Table, Tabular
from switchopt.results.result import OPTIMAL_GAP

_PERCENTILES = (5, 50, 90, 95, 100)
_STAND_INS = 3


@dataclass(frozen=True)
class Sample:
    """One version of the data: the plan's value on it, and the best plan found for it, with a bound."""

    number: int
    plan_value: float
    best_value: float
    lower_bound: float
    switches: tuple[str, ...]

    @property
    def proven(self) -> bool:
        return self.best_value - self.lower_bound <= OPTIMAL_GAP * self.best_value

    @property
    def regret(self) -> float:
        """By what share the plan's value is above the best."""
        return _excess(self.plan_value, self.best_value)

    @property
    def regret_limit(self) -> float:
        return self.regret if self.proven else _excess(self.plan_value, self.lower_bound)


def _excess(value: float, least: float) -> float:
    return 0.0 if value <= least * (1 + 1e-10) else value / least - 1 if least > 0 else math.inf


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


@dataclass(frozen=True)
class Rival:
    """A plan with a lower mean value over the samples."""

    switches: tuple[str, ...]
    mean_value: float


@dataclass(frozen=True, kw_only=True)
class Sensitivity(Tabular):
    """``samples`` are those that were solved, and ``failed`` has the number and the cause of each that could not be.

    Regrets are shares, and None where there is no sample, or where the best value or its bound is zero.
    """

    switches: tuple[str, ...]
    samples: tuple[Sample, ...] = field(repr=False)
    failed: tuple[tuple[int, str], ...]
    requested: int
    better_plan: Rival | None
    seconds: float
    interrupted: bool
    notes: tuple[str, ...]
    uncertainty: Uncertainty
    network: Network = field(repr=False)
    study: Study = field(repr=False)

    def sample_network(self, number: int) -> Network:
        """The data of one sample, to solve or to save."""
        return self.uncertainty.draw(self.network, number)

    def _mean(self, name: str) -> float | None:
        return (
            _finite(math.fsum(getattr(sample, name) for sample in self.samples) / len(self.samples))
            if self.samples
            else None
        )

    @property
    def mean_value(self) -> float | None:
        return self._mean("plan_value")

    @property
    def mean_regret(self) -> float | None:
        return self._mean("regret")

    @property
    def mean_regret_limit(self) -> float | None:
        """From the bounds: the mean regret against the true optima is at most this."""
        return self._mean("regret_limit")

    @property
    def regret_percentiles(self) -> dict[int, float | None]:
        regrets = [sample.regret for sample in self.samples] or [math.inf]
        with np.errstate(invalid="ignore"):
            return {share: _finite(np.percentile(regrets, share)) for share in _PERCENTILES}

    @cached_property
    def frequencies(self) -> dict[str, float]:
        """For each device of the plan, the share of the samples whose best plan holds it."""
        counts = Counter(switch for sample in self.samples for switch in sample.switches)
        return {switch: counts[switch] / len(self.samples) for switch in self.switches if self.samples}

    @cached_property
    def stand_ins(self) -> dict[str, dict[str, float]]:
        """For each device, those that most often take its place, with their share of the samples.

        In a sample, the devices that leave the plan and those that enter it are paired, the nearest first.
        """
        ends, counts = self.network.topology.line_ends, defaultdict[str, Counter[str]](Counter)
        line_of = {place.id: place.line for place in Problem(self.network, self.study, given=True).places}
        graph, hops = nx.Graph(ends), dict[str, dict[int, int]]()
        for sample in self.samples:
            left, entered = set(self.switches) - set(sample.switches), set(sample.switches) - set(self.switches)
            for old in left - hops.keys():
                hops[old] = nx.multi_source_dijkstra_path_length(graph, set(ends[line_of[old]]))
            pairs = [
                (sum(hops[old].get(bus, len(ends)) for bus in ends[line_of[new]]), old, new)
                for old in left
                for new in entered
            ]
            for _, old, new in sorted(pairs):
                if old in left and new in entered:
                    counts[old][new] += 1
                    left, entered = left - {old}, entered - {new}
        return {
            switch: {other: count / len(self.samples) for other, count in counts[switch].most_common(_STAND_INS)}
            for switch in self.switches
        }

    def __str__(self) -> str:
        name = OBJECTIVE_WORDS[self.study.objective][0]
        proven, worst = sum(sample.proven for sample in self.samples), self.regret_percentiles[95]
        words = [f"{len(self.samples)} of {self.requested} samples were solved, {proven} of them to proven optimality."]
        if self.mean_regret is not None and worst is not None:
            words.append(
                f"On average the plan's {name} is {self.mean_regret:.1%} above a sample's best, "
                f"and in 95% of them at most {worst:.1%}."
            )
        if proven < len(self.samples) and self.mean_regret_limit is not None:
            words.append(f"By the bounds, that average is at most {self.mean_regret_limit:.1%}.")
        if self.better_plan and self.mean_value:
            saving = 1 - self.better_plan.mean_value / self.mean_value
            words.append(f"Another plan has a mean {name} that is {saving:.2%} lower.")
        if self.failed:
            words.append(f"{len(self.failed)} could not be solved, and are in none of these figures.")
        return " ".join(words)

    def tables(self) -> dict[str, Table]:
        return {
            "devices": [
                {
                    "switch": switch,
                    "frequency": share,
                    "stand_ins": ", ".join(f"{other} ({own:.0%})" for other, own in self.stand_ins[switch].items()),
                }
                for switch, share in self.frequencies.items()
            ],
            "samples": [
                vars(sample)
                | {
                    "switches": " ".join(sample.switches),
                    "regret": _finite(sample.regret),
                    "regret_limit": _finite(sample.regret_limit),
                    "proven": sample.proven,
                }
                for sample in self.samples
            ],
            "failed": [{"number": number, "cause": cause} for number, cause in self.failed],
        }

    def to_dict(self) -> dict[str, Any]:
        """The keys of ``sensitivity --json``."""
        copied = "requested mean_value mean_regret mean_regret_limit frequencies stand_ins seconds interrupted".split()
        tables = self.tables()
        return {
            "network": self.network.name,
            "objective": self.study.objective,
            "switches": list(self.switches),
            **asdict(self.uncertainty),
            **{name: getattr(self, name) for name in copied},
            "regret_percentiles": {str(share): regret for share, regret in self.regret_percentiles.items()},
            "better_plan": self.better_plan and asdict(self.better_plan),
            "samples": [
                row | {"switches": list(own.switches)} for row, own in zip(tables["samples"], self.samples, strict=True)
            ],
            "failed": tables["failed"],
            "notes": list(self.notes),
        }
