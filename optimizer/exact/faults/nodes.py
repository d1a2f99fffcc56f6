"""A node of the search: some candidates and counts decided, and a bound on all the plans that agree with that."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from switchopt.exact.faults.pool import Pool
from switchopt.exact.limits import Limits


@dataclass
class Node:
    choices: np.ndarray  # by candidate: OUT, FREE or IN
    pool: Pool
    x: np.ndarray  # by candidate
    limits: Limits
    limit_prices: np.ndarray
    steps: int  # for each restoration
    bound: float = 0.0
    estimate: float = 0.0  # what the bound would be if the pool held every response
    slack: np.ndarray = field(default_factory=lambda: np.zeros(0))  # by candidate, at the last prices
    budget_price: float = 0.0
    shortfall: float = math.inf  # of its last bound, for want of responses
    idle_rounds: int = 0  # since its bound last rose
    is_worked_out: bool = False  # more rounds would add little
    is_changed: bool = False  # its pool is shared, or is for other choices
    work: int = 0
    search_work: int = 0  # of its last full search

    def child(self, members: np.ndarray, sign: int, count: int) -> "Node":
        """With a further row of its limits."""
        choices, limits = self.limits.branched(self.choices, members, sign, count)
        prices = np.append(self.limit_prices, np.zeros(len(limits.most) - len(self.limit_prices)))
        fresh = replace(self, idle_rounds=0, is_worked_out=False, is_changed=True, work=0)
        return replace(fresh, choices=choices, limits=limits, limit_prices=prices)
