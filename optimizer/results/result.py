"""What a solve returns."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from switchopt.instances.files import PathLike
from switchopt.instances.network import Network
from switchopt.instances.question.places import Candidate
from switchopt.instances.question.study import Study
from switchopt.models.clock import Clock
from switchopt.models.simulator.plan.restorations import Restorations
from switchopt.results.display import OBJECTIVE_WORDS, Table, Tabular
from switchopt.results.evaluation import simulator_with
from switchopt.results.indices import Evaluation
from switchopt.results.plan_files import save_plan
from switchopt.results.scoring import Scoring
from switchopt.results.wording import placeholders

OPTIMAL_GAP = 1e-6
UNLESS_HIGHER = "unless restorations that were cut short hide a higher one for this"


def gap_of(value: float, lower_bound: float | None) -> float | None:
    if lower_bound is None:
        return None
    return max(value - lower_bound, 0.0) / value if value > 1e-12 else 0.0


@dataclass(frozen=True, kw_only=True)
class Result(Tabular):
    """A plan, its value under the AC simulator, and what is proven about it.

    ``value`` and ``lower_bound`` are in the units of ``study.objective``. ``bound_source`` names the
    argument for the bound. ``before`` and ``after`` are the indices without and with the plan.
    If a restoration was cut short, the plan's true value lies in ``value_range``. Where customers count,
    the ``value_may_be_higher`` still, and the plan is then not optimal for sure. Any plan that reaches a ``target``
    costs at least ``cost_lower_bound``, or has that many devices where they have no prices.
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
    value_range: tuple[float, float] | None = None
    target: float | None = None
    cost_lower_bound: float | None = None
    value_may_be_higher: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_scoring"}

    @property
    def gap(self) -> float | None:
        """The best plan is better by at most this share of `value`, or for a target, cheaper by this share."""
        if self.target is not None:
            return gap_of((self.cost or 0.0) if self._is_priced else len(self.switches), self.cost_lower_bound)
        return gap_of(self.value, self.lower_bound)

    @property
    def status(self) -> Literal["optimal", "feasible"]:
        is_closed = self.gap is not None and self.gap <= OPTIMAL_GAP
        return "optimal" if is_closed and not self.value_may_be_higher else "feasible"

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

    @property
    def yearly_saving(self) -> float | None:
        """Under the objective ``cost``: by how much the plan lowers the interruption cost."""
        if self.study.objective != "cost":
            return None
        return (self.before.interruption_cost or 0.0) - (self.after.interruption_cost or 0.0)

    @property
    def payback_years(self) -> float | None:
        """The cost of the new switches over the `yearly_saving`, without interest."""
        saving = self.yearly_saving
        return self.cost / saving if saving and saving > 0 and self.cost is not None else None

    def _with(self, **changes: Any) -> "Result":
        """Return a result for the same plan. Unlike `replace`, this keeps its scoring, which can take seconds."""
        other = replace(self, **changes)
        vars(other).update({name: value for name, value in vars(self).items() if name.startswith("_")})
        return other

    @cached_property
    def _scoring(self) -> Scoring:
        """A solve fills this in with the scoring that gave its value."""
        return Scoring(Restorations(*simulator_with(self.network, self.switches, self.study)).solve())

    @cached_property
    def before(self) -> Evaluation:
        simulator = self._scoring.simulator
        if simulator.problem.forced:
            simulator, _ = simulator_with(self.network, (), self.study)
        with Clock(vars(self).get("_before_limit_s")) as clock:  # A solve with a time limit leaves this much of it.
            return Scoring(Restorations(simulator, ()).solve(clock.flag)).evaluation

    @cached_property
    def after(self) -> Evaluation:
        return self._scoring.evaluation

    @cached_property
    def _is_priced(self) -> bool:
        return self.cost is not None

    @property
    def _noun(self) -> str:
        return "devices" if self.study.catalogue or self.network.catalogue else "switches"

    @cached_property
    def _places(self) -> list[Candidate]:
        return self._scoring.simulator.problem.switches_of(self._scoring.plan)

    @property
    def verdict(self) -> str:
        """In plain words, how good the plan is known to be."""
        name, unit = OBJECTIVE_WORDS[self.study.objective]
        if self.gap is None:
            return "No lower bound was computed, so a better plan may exist."
        if self.target is not None:
            least = (
                f"costs less than {self.cost_lower_bound:,.10g}"
                if self._is_priced
                else f"has fewer than {self.cost_lower_bound:.0f} {self._noun}"
            )
            proof = "Proven optimal" if self.status == "optimal" else f"Within {100 * self.gap:.3g}% of the cheapest"
            return f"{proof}: no plan that brings {name} to {self.target:,.6g} {unit} {least}."
        if self.status == "optimal":
            return f"Proven optimal: no plan within this budget has a lower {name}."
        if self.gap <= OPTIMAL_GAP:
            return f"Not proven optimal: no plan has a lower {name}, {UNLESS_HIGHER}."
        return (
            f"Not proven optimal: the best plan is at most {100 * self.gap:.3g}% better, "
            f"since none gets {name} below {self.lower_bound:,.6g} {unit}."
        )

    def __str__(self) -> str:
        name, unit = OBJECTIVE_WORDS[self.study.objective]
        text = (
            f"{len(self.switches)} {self._noun} on {self.network.name}: {name} {self.value:,.7g} {unit}. {self.verdict}"
        )
        return text + "".join(f" But {note}." for note in self.notes if note.startswith("doubt this"))

    def tables(self) -> dict[str, Table]:
        before, after = self.before.summary(), self.after.summary()
        shares = zip((self.before.cemi or {}).items(), (self.after.cemi or {}).values(), strict=True)
        cemi = [{"n": n, "before": old, "after": new} for (n, old), new in shares]
        return {
            "switches": [describe_switch(self.network, switch) for switch in self._places],
            **({"shopping_list": self._shopping_list()} if any(place.item for place in self._places) else {}),
            "indices": [{"index": name, "before": before[name], "after": after[name]} for name in before],
            **({"cemi": cemi} if cemi else {}),
        }

    def _shopping_list(self) -> Table:
        bought: dict[tuple, list[float]] = defaultdict(list)
        for place in self._places:
            bought[place.item, place.kind, place.upgrade].append(place.cost or 0.0)
        return [
            {
                "item": item,
                "kind": kind,
                "action": "upgrade" if upgrade else "new",
                "count": len(costs),
                "cost": float(sum(costs)),
            }
            for (item, kind, upgrade), costs in sorted(bought.items())
        ]

    def to_dict(self) -> dict[str, Any]:
        """The keys of ``solve --json``."""
        copied = (
            "method", "seed", "k", "budget", "value", "lower_bound", "eens_kwh", "lower_bound_kwh", "gap", "status",
            "bound_source", "cost", "starts", "evaluations", "seconds", "interrupted", "milp_objective",
            "warm_start_accepted", "value_range", "yearly_saving", "payback_years", "target", "cost_lower_bound",
        )  # fmt: skip
        return {
            "network": self.network.name,
            "switches": list(self.switches),
            "objective": self.study.objective,
            **self.after.summary(),
            "interruption_cost": self.after.interruption_cost,
            **{name: getattr(self, name) for name in copied},
            "milp_objective_kwh": self.milp_objective if self.study.objective == "eens" else None,
            "cemi": self.after.cemi,
            "before": self.before.summary() | {"cemi": self.before.cemi},
            "shopping_list": self.tables().get("shopping_list"),
            "notes": list(self.notes),
            "placeholder_data": placeholders(self.network),
        }

    def save(self, path: PathLike) -> None:
        """Write the plan, with its settings and its network's fingerprint, for `load_plan`."""
        save_plan(path, self.network, self.study, self.to_dict())


def describe_switch(network: Network, switch: Candidate) -> dict[str, Any]:
    line = network.lines[switch.line]
    action = f"upgrade to {switch.kind}" if switch.upgrade else f"new {switch.kind}"
    return {
        "switch": switch.id,
        "from": line.from_bus,
        "to": line.to_bus,
        "on": "tie" if line.normally_open else "line",
        "action": action,
        "at": "middle" if switch.at is None else switch.at,
        "cost": None if switch.cost is None else float(switch.cost),
        "item": switch.item,
        "name": line.name or None,
    }
