"""How to search, as opposed to what for."""

from collections.abc import Callable
from dataclasses import dataclass

from switchopt.heuristics.methods import Heuristic, heuristic_named
from switchopt.heuristics.multistart import Progress
from switchopt.instances.question.study import check_number
from switchopt.models.clock import Clock
from switchopt.models.kernels.ahead import available_cores

MAX_JOBS = 1024


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `solve`."""

    seed: int = 0
    starts: int | None = None
    time_limit_s: float | None = None
    gap: float = 0.0
    jobs: int = 1
    scheduler: str | None = None
    alpha: float = 0.5
    beta: float = 0.1
    solver: str = "highs"
    stop: Callable[[Progress], bool] | None = None
    progress: Callable[[Progress], object] | None = None
    grace_share: float = 1.0  # Runs under one time limit share the moment that a score gets after it.

    def __post_init__(self) -> None:
        check_number("seed", self.seed, most=2**63, whole=True)
        check_number("jobs", self.jobs, most=MAX_JOBS, whole=True)
        for name in ("gap", "alpha", "beta"):
            check_number(name, getattr(self, name), most=1)
        if self.starts is not None:
            check_number("starts", self.starts, 1, whole=True)
        if self.time_limit_s is not None:
            check_number("the time limit", self.time_limit_s)

    @property
    def threads(self) -> int:
        return self.jobs or available_cores()

    def heuristic(self, method: object) -> Heuristic | str | None:
        """The heuristic that goes by this name, if any does."""
        if isinstance(method, Heuristic):
            return method
        if not isinstance(method, str):
            return None
        return "iscpr" if method.lower() == "iscpr" else heuristic_named(method.lower(), self.alpha, self.beta)


def search_limit_s(time_limit_s: float | None, buses: int) -> float | None:
    """A search ends a little early, to leave time for scoring the plan and its indices."""
    if time_limit_s is None:
        return None
    reserve_s = max(0.02 * time_limit_s, min(0.08 * time_limit_s, 1.2)) + 1e-4 * buses
    return time_limit_s - min(0.3 * time_limit_s, reserve_s)


def clock_for(time_limit_s: float | None, buses: int) -> Clock:
    return Clock(search_limit_s(time_limit_s, buses))
