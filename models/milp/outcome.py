"""What is asked of a solver, and what it gives back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

Start = Sequence[tuple[Any, float]]  # variables and their values; the solver completes the rest


@dataclass(frozen=True)
class Controls:
    time_limit_s: float = math.inf
    gap: float = 0.0
    should_stop: Callable[[], bool] = lambda: False
    on_bound: Callable[[float], object] = lambda _: None
    magnitude: float = 1.0  # of the objective, roughly


@dataclass(frozen=True)
class Outcome:
    """If there is an `objective`, the model's variables hold that solution."""

    objective: float | None
    bound: float  # infinite if the model is infeasible
    finished: bool
    start_accepted: bool | None  # None without a start, or if the solver does not tell
