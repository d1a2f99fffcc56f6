"""What `schedule` returns."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from switchopt.results.display import OBJECTIVE_WORDS, Table, Tabular
from switchopt.results.result import OPTIMAL_GAP, UNLESS_HIGHER, Result, describe_switch, gap_of
from switchopt.results.wording import instruction


@dataclass(frozen=True)
class Year:
    """What is ``added`` in a year for its ``cost``, and the year's ``value`` and indices with all that is
    there by then."""

    year: int
    budget: float
    added: tuple[str, ...]
    cost: float
    load_scale: float
    value: float
    eens_kwh: float
    saifi: float | None
    saidi_h: float | None
    caidi_h: float | None
    asai: float | None
    maifi: float | None
    interruption_cost: float | None = None


@dataclass(frozen=True)
class Schedule(Tabular):
    """A programme over several ``years``. ``value`` and ``lower_bound`` are discounted sums of the yearly objective.

    ``last`` is the whole plan, with the load of the last year. The ``value_may_be_higher`` as that of a `Result`.
    """

    years: tuple[Year, ...] = field(repr=False)
    value: float
    lower_bound: float
    growth: float
    discount: float
    seconds: float
    interrupted: bool
    last: Result = field(repr=False)
    value_may_be_higher: bool = False

    @property
    def gap(self) -> float:
        return gap_of(self.value, self.lower_bound) or 0.0

    @property
    def status(self) -> Literal["optimal", "feasible"]:
        return "optimal" if self.gap <= OPTIMAL_GAP and not self.value_may_be_higher else "feasible"

    @property
    def verdict(self) -> str:
        name = OBJECTIVE_WORDS[self.last.study.objective][0]
        if self.status == "optimal":
            return f"Proven optimal: no programme within these budgets has a lower discounted sum of {name}."
        if self.gap <= OPTIMAL_GAP:
            return f"Not proven optimal: no programme has a lower discounted sum of {name}, {UNLESS_HIGHER}."
        return (
            f"Not proven optimal: the best programme is at most {100 * self.gap:.3g}% "
            f"better in the discounted sum of {name}."
        )

    def __str__(self) -> str:
        return (
            f"{len(self.last.switches)} {self.last._noun} in {len(self.years)} years "
            f"for {self.last.network.name}. {self.verdict}"
        )

    def tables(self) -> dict[str, Table]:
        network, places = self.last.network, {place.id: place for place in self.last._places}
        return {
            "years": [vars(year) | {"added": len(year.added)} for year in self.years],
            "programme": [
                {"year": year.year}
                | describe_switch(network, places[name])
                | {"instruction": instruction(network, places[name])}
                for year in self.years
                for name in year.added
            ],
        }

    def to_dict(self) -> dict[str, Any]:
        """The keys of ``schedule --json``."""
        names = ("value", "lower_bound", "gap", "status", "growth", "discount", "seconds", "interrupted")
        head = {"network": self.last.network.name, "objective": self.last.study.objective}
        figures = {name: getattr(self, name) for name in names}
        return head | figures | {"years": [*map(asdict, self.years)], "notes": list(self.last.notes)}
