"""What could go worse than a plan's means: bad years, and devices that fail to operate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from switchopt.instances.network import MANUAL_SWITCHING_H
from switchopt.results.display import INDEX_NAMES, Table, Tabular
from switchopt.results.evaluation import evaluate
from switchopt.results.indices import Evaluation
from switchopt.results.result import Result

_INDEX_OF = {"eens": "eens_kwh", "saidi": "saidi_h", "saifi": "saifi"}


@dataclass(frozen=True)
class Risks(Tabular):
    """The evaluations ``before`` and ``after`` a plan, over so many ``years`` and with that ``failure_to_operate``."""

    before: Evaluation
    after: Evaluation
    years: int | None
    failure_to_operate: float

    def __str__(self) -> str:
        sentences = [
            f"{INDEX_NAMES[name]} is above {own['limit']:,.6g} in {own['chance_over_limit']:.0%} of the years with the "
            f"plan, and in {(self.before.yearly or {})[name]['chance_over_limit']:.0%} without it."
            for name, own in (self.after.yearly or {}).items()
            if "limit" in own
        ]
        if self.failure_to_operate:
            sentences.append(
                "If each remote switch, recloser and fuse fails on "
                f"{100 * self.failure_to_operate:g}% of its demands, the "
                f"EENS with the plan is {self.after.eens_kwh:,.6g} kWh/yr."
            )
        return " ".join(sentences) or f"These figures come from {self.years or 0:,} drawn years."

    def tables(self) -> dict[str, Table]:
        both, errors = (("before", self.before), ("after", self.after)), self.after.standard_error or {}
        unknown = {"limit": None, "chance_over_limit": None}
        return {
            "yearly": [
                {"index": name, "when": when} | (own.yearly or {})[name] | unknown | (own.yearly or {})[name]
                for name in self.after.yearly or ()
                for when, own in both
            ],
            "with_failures": [
                {
                    "index": name,
                    "before": self.before.summary()[name],
                    "after": after,
                    "standard_error": errors.get(name),
                }
                for name, after in (self.after.summary() if self.failure_to_operate else {}).items()
            ],
            "leans_on": list(self.after.leans_on),
        }

    def to_dict(self) -> dict[str, Any]:
        def figures(own: Evaluation) -> dict[str, Any]:
            return own.summary() | {
                name: getattr(own, name) for name in ("cemi", "yearly", "standard_error", "leans_on")
            }

        return {
            "years": self.years,
            "failure_to_operate": self.failure_to_operate,
            "before": figures(self.before),
            "after": figures(self.after),
        }


def risks(
    result: Result,
    *,
    years: int | None = None,
    limits: Mapping[str, float] | None = None,
    failure_to_operate: float = 0.0,
    manual_switching_h: float = MANUAL_SWITCHING_H,
) -> Risks:
    """Bad years and failing devices, before and after a plan. The parameters are those of `evaluate`.

    The target of a result is among the `limits` by itself.
    """
    own = {_INDEX_OF[result.study.objective]: result.target} if years and result.target is not None else {}
    asked: dict[str, Any] = {
        "years": years,
        "limits": own | dict(limits or {}),
        "seed": result.seed,
        "study": result.study,
    }
    asked |= {"failure_to_operate": failure_to_operate, "manual_switching_h": manual_switching_h}
    return Risks(
        evaluate(result.network, **asked), evaluate(result.network, result.switches, **asked), years, failure_to_operate
    )
