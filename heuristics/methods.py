"""Heuristics as a construction followed by local searches, and the names that they go by."""

from collections.abc import Callable
from dataclasses import dataclass

from switchopt.heuristics.compound import improve_by_compound_moves, settle
from switchopt.heuristics.constructions import construct_by_sample, construct_randomly, construct_semi_greedily
from switchopt.heuristics.local_search import improve_by_sample, improve_exhaustively
from switchopt.heuristics.search import Scored, Search
from switchopt.instances.errors import InputError
from switchopt.instances.question.problem import Plan
from switchopt.instances.question.study import check_number

Step = Callable[[Search], None]

SAMPLE_PATIENCE = 10

PAPER_METHODS = (
    "gr-bi",
    *(f"{build}-{search}" for build in ("sgr", "rnd", "spl") for search in ("fi", "bi", "spl", "splbi")),
)


@dataclass(frozen=True)
class Heuristic:
    """A construction and a local search, each a built-in name or a function of a `Search`.

    Parameters
    ----------
    construction
        ``gr`` (greedy), ``sgr`` (semi-greedy), ``rnd`` (random) or ``spl`` (sample).
    search
        ``fi`` or ``bi`` (first or best improvement), ``spl`` (sample), ``splbi`` (sample, then best),
        ``cm`` (compound moves), or None.
    alpha, beta
        The share of the best candidates that semi-greedy construction draws from, and the share
        that a sample holds.

    References
    ----------
    Benavides, Buriol and Ritt, "Sample Algorithms in Multi-start Searches for the Switch
    Allocation Problem".
    """

    construction: str | Step
    search: str | Step | None = None
    alpha: float = 0.5
    beta: float = 0.1

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, most=1)
        check_number("beta", self.beta, most=1)
        for step, known in ((self.construction, _CONSTRUCTIONS), (self.search, _SEARCHES)):
            if not callable(step) and step not in known:
                raise InputError(f"{step!r} is not a function or one of {', '.join(filter(None, known))}")

    def __str__(self) -> str:
        steps = [getattr(step, "__name__", step) for step in (self.construction, self.search) if step]
        name = "greedy" if steps == ["gr"] else "-".join(map(str, steps))
        return name if (self.alpha, self.beta) == (0.5, 0.1) else f"{name} (alpha {self.alpha:g}, beta {self.beta:g})"


def _sample_then_best(search: Search, heuristic: Heuristic) -> None:
    _SEARCHES["spl"](search, heuristic)
    _SEARCHES["bi"](search, heuristic)


_BuiltIn = Callable[[Search, Heuristic], None]
_CONSTRUCTIONS: dict[str | None, _BuiltIn] = {
    "gr": lambda search, _: construct_by_sample(search._state, 1.0),
    "sgr": lambda search, heuristic: construct_semi_greedily(search._state, float(heuristic.alpha)),
    "rnd": lambda search, _: construct_randomly(search._state),
    "spl": lambda search, heuristic: construct_by_sample(search._state, float(heuristic.beta)),
}
_SEARCHES: dict[str | None, _BuiltIn] = {
    "fi": lambda search, _: improve_exhaustively(search._state, True),
    "bi": lambda search, _: improve_exhaustively(search._state, False),
    "spl": lambda search, heuristic: improve_by_sample(search._state, float(heuristic.beta), SAMPLE_PATIENCE),
    "splbi": _sample_then_best,
    "cm": lambda search, _: improve_by_compound_moves(search._state),
    None: lambda search, _: None,
}


def heuristic_named(name: str, alpha: float = 0.5, beta: float = 0.1) -> Heuristic | None:
    construction, _, search = ("gr" if name == "greedy" else name).partition("-")
    if construction in _CONSTRUCTIONS and (search or None) in _SEARCHES:
        return Heuristic(construction, search or None, alpha, beta)
    return None


def is_deterministic(heuristic: Heuristic) -> bool:
    return heuristic.construction == "gr" and heuristic.search in ("fi", "bi", None)


@dataclass(frozen=True)
class Start:
    """What one start found. `evaluations` includes those of the construction, as in the paper."""

    best: Scored
    evaluations: int
    constructed_value: float
    construction_evaluations: int


def run_start(search: Search, heuristic: Heuristic, seed: int, number: int, begin_with: Plan = ()) -> Start:
    search._restart(seed, number, begin_with)
    _take_step(search, heuristic, heuristic.construction, _CONSTRUCTIONS)
    constructed = search.value, search.evaluations
    _take_step(search, heuristic, heuristic.search, _SEARCHES)
    return Start(search._scored(), search.evaluations, *constructed)


def polish(search: Search, number: int, plan: Plan, seed: int) -> Start:
    """Improve a plan by compound moves, as the start with this number."""
    search._restart(seed, number, plan)
    value = search.value
    improve_by_compound_moves(search._state)
    return Start(search._scored(), search.evaluations, value, 0)


def complete(search: Search, plan: Plan, seed: int, *, improve: bool) -> Scored:
    """Spend greedily what the plan leaves of the budget."""
    search._restart(seed, 0, plan)
    construct_by_sample(search._state, 1.0)
    if improve:
        settle(search._state)
    return search._scored()


def _take_step(
    search: Search, heuristic: Heuristic, step: str | Step | None, built_in: dict[str | None, _BuiltIn]
) -> None:
    if not callable(step):
        built_in[step](search, heuristic)
        return
    step(search)
    if search._problem.exact_count:  # a user's step may have left the plan short of k
        construct_by_sample(search._state, 1.0)
