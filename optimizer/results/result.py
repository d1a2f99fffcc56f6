"""What a solve returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from switchopt.instances.files import PathLike
from switchopt.instances.network import Network
from switchopt.instances.question.problem import Candidate, Problem
from switchopt.instances.question.study import Study
from switchopt.results.display import Table, Tabular
from switchopt.results.evaluation import Evaluation, evaluate
from switchopt.results.plan_files import save_plan

OPTIMAL_GAP = 1e-6
OBJECTIVE_WORDS = {"eens": ("EENS", "kWh/yr"), "saidi": ("SAIDI", "h/yr"), "cost": ("cost", "a year")}


def gap_of(value: float, lower_bound: float | None) -> float | None:
    if lower_bound is None:
        return None
    return max(value - lower_bound, 0.0) / value if value > 1e-12 else 0.0


@dataclass(frozen=True, kw_only=True)
class Result(Tabular):
    """A plan, its value under the AC simulator, and what is proven about it.

    ``value`` and ``lower_bound`` are in the units of ``study.objective``. ``bound_source`` names the
    argument for the bound. ``before`` and ``after`` are the indices without and with the plan.
    """

    switches: tuple[str, ...]
    value: float
    lower_bound: float | None
    bound_source: str | None
    method: str
    seed: int
    k: int | None
    budget: float | None
    starts: int
    evaluations: int
    seconds: float
    interrupted: bool
    notes: tuple[str, ...]
    milp_objective: float | None = None
    warm_start_accepted: bool | None = None
    network: Network = field(repr=False)
    study: Study = field(repr=False)

    @property
    def gap(self) -> float | None:
        """The best plan is better by at most this share of `value`."""
        return gap_of(self.value, self.lower_bound)

    @property
    def status(self) -> Literal["optimal", "feasible"]:
        return "optimal" if self.gap is not None and self.gap <= OPTIMAL_GAP else "feasible"

    @property
    def eens_kwh(self) -> float:
        return self.value if self.study.objective == "eens" else self.after.eens_kwh

    @property
    def lower_bound_kwh(self) -> float | None:
        return self.lower_bound if self.study.objective == "eens" else None

    @property
    def cost(self) -> float | None:
        """Of the new switches, if each has one."""
        costs = [switch.cost for switch in self._places if switch.cost is not None]
        return float(sum(costs)) if len(costs) == len(self.switches) else None

    @cached_property
    def before(self) -> Evaluation:
        return evaluate(self.network, study=self.study)

    @cached_property
    def after(self) -> Evaluation:
        return evaluate(self.network, self.switches, study=self.study)

    @cached_property
    def _places(self) -> list[Candidate]:
        return Problem(self.network, replace(self.study, objective="eens")).find(self.switches)

    @property
    def verdict(self) -> str:
        """In plain words, how good the plan is known to be."""
        name, unit = OBJECTIVE_WORDS[self.study.objective]
        if self.gap is None:
            return "No lower bound was computed, so a better plan may exist."
        if self.status == "optimal":
            return f"Proven optimal: no plan within this budget has a lower {name}."
        return (
            f"Not proven optimal: the best plan is at most {100 * self.gap:.3g}% better, "
            f"since none gets {name} below {self.lower_bound:,.6g} {unit}."
        )

    def __str__(self) -> str:
        name, unit = OBJECTIVE_WORDS[self.study.objective]
        return f"{len(self.switches)} switches on {self.network.name}: {name} {self.value:,.7g} {unit}. {self.verdict}"

    def tables(self) -> dict[str, Table]:
        before, after = self.before.summary(), self.after.summary()
        return {
            "switches": [describe_switch(self.network, self.study, switch) for switch in self._places],
            "indices": [{"index": name, "before": before[name], "after": after[name]} for name in before],
        }

    def to_dict(self) -> dict[str, Any]:
        """The keys of ``solve --json``."""
        copied = (
            "method", "seed", "k", "budget", "value", "lower_bound", "eens_kwh", "lower_bound_kwh", "gap", "status",
            "bound_source", "cost", "starts", "evaluations", "seconds", "interrupted", "milp_objective",
            "warm_start_accepted",
        )  # fmt: skip
        return {
            "network": self.network.name,
            "switches": list(self.switches),
            "objective": self.study.objective,
            **self.after.summary(),
            **{name: getattr(self, name) for name in copied},
            "milp_objective_kwh": self.milp_objective if self.study.objective == "eens" else None,
            "before": self.before.summary(),
            "notes": list(self.notes),
        }

    def save(self, path: PathLike) -> None:
        """Write the plan, with its settings and its network's fingerprint, for `load_plan`."""
        save_plan(path, self.network, self.study, self.to_dict())


def describe_switch(network: Network, study: Study, switch: Candidate) -> dict[str, Any]:
    line = network.lines[switch.line]
    action = "upgrade to remote" if switch.upgrade else f"new {study.switch_kind}"
    return {
        "switch": switch.id,
        "from": line.from_bus,
        "to": line.to_bus,
        "on": "tie" if line.normally_open else "line",
        "action": action,
        "at": "middle" if switch.at is None else switch.at,
        "cost": switch.cost,
    }
