"""This module turns a bound for one budget into bounds for all others.

No subproblem depends on the budget. At fixed prices, a bound thus falls along a line, by the budget's price for each
unit of allowance.
"""

import math

from switchopt.instances.question.problem import Problem


class PriceLines:
    """Their bounds leave out the charge of the forced devices."""

    def __init__(self) -> None:
        self._lines: set[tuple[float, float]] = set()  # each is the bound without any allowance, and the price

    def add(self, bound: float, price: float, allowance: float) -> None:
        """Keep a bound that this price has given under this allowance, with every candidate on offer."""
        self._lines.add((bound + price * allowance, price))

    def bound_for(self, problem: Problem) -> float:
        """Return the best bound on the objective under this problem's budget."""
        bounds = (at_zero - price * problem.allowance for at_zero, price in self._lines)
        return problem.base_charge + max([0.0, *bounds])

    def least_allowance(self, value: float) -> float:
        """Return an allowance below which every bound lies above this value."""
        above = [(at_zero - value, price) for at_zero, price in self._lines if at_zero > value and price >= 0]
        return max((excess / price if price else math.inf for excess, price in above), default=0.0)
