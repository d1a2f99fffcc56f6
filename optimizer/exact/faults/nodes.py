"""This module defines a node of the search: some decisions, and a bound on all the plans that agree with them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from switchopt.exact.faults.columns import Pool
from switchopt.exact.limits import FREE, IN, OUT, Limits
from switchopt.instances.question.problem import Problem


@dataclass
class Node:
    choices: np.ndarray  # by candidate: OUT, FREE or IN
    pool: Pool
    x: np.ndarray  # by candidate: how much of it the master problem takes
    limits: Limits
    limit_prices: np.ndarray
    steps: int  # for each restoration
    bound: float = 0.0
    estimate: float = 0.0  # what the bound would be if the pool held every column
    reduced_costs: np.ndarray = field(default_factory=lambda: np.zeros(0))  # by candidate; infinite unless it is free
    budget_price: float = 0.0
    shortfall: float = math.inf  # of its last bound, for want of columns
    idle_rounds: int = 0  # since its bound last rose
    is_worked_out: bool = False  # whether more rounds would add little
    is_changed: bool = False  # whether its pool is shared, or was made for other choices
    work: int = 0
    pricing_work: int = 0  # of its last full pricing

    def child(self, members: np.ndarray, sign: int, count: int) -> "Node":
        """Return the node with at most `count` of these candidates if the sign is 1, and else at least that many."""
        choices, limits = self.limits.branched(self.choices, members, sign, count)
        prices = np.append(self.limit_prices, np.zeros(len(limits.most) - len(self.limit_prices)))
        fresh = replace(self, idle_rounds=0, is_worked_out=False, is_changed=True, work=0)
        return replace(fresh, choices=choices, limits=limits, limit_prices=prices)

    def rule_out(self, problem: Problem, weights: np.ndarray) -> bool:
        """Decide against the candidates that no longer fit, given their weights. Return whether any plan is left."""
        choices, is_crowded = self.choices, np.zeros(len(self.choices), bool)
        left, is_crowded[self.limits.crowded_out(choices)] = problem.allowance - math.fsum(weights[choices == IN]), True
        choices[(choices == FREE) & (is_crowded | (weights > left))] = OUT
        is_short = problem.exact_count and (choices == FREE).sum() < left
        return left >= 0 and not is_short and self.limits.can_be_kept(choices)
