"""This module holds the Lagrange multipliers of the split by stage.

A candidate's *price* is its charge, plus what the budget and the limits ask for it. Its copies share that price. Any
multipliers give a bound.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from switchopt.exact.limits import FREE, IN, OUT, Limits
from switchopt.exact.stages.sharing import Sharing
from switchopt.instances.question.problem import Problem


class Budget(NamedTuple):
    """Each candidate draws its weight from one *purse*. The root has one for all, and a mix one for each price."""

    weights: np.ndarray
    purse_of: np.ndarray
    allowances: np.ndarray  # by purse

    @classmethod
    def whole(cls, weights: np.ndarray, allowance: float) -> "Budget":
        """Return the budget with one purse."""
        return cls(weights, np.zeros(len(weights), int), np.array([allowance], float))

    def worth_at(self, purse_prices: np.ndarray) -> float:
        """Return what the bound takes off for the budget at these prices."""
        return float((purse_prices * self.allowances).sum())


@dataclass(frozen=True)
class Multipliers:
    """These multipliers bound the plans that agree with the `choices` and keep the `limits`."""

    choices: np.ndarray  # by candidate: OUT, FREE or IN
    limits: Limits
    budget: Budget
    purse_prices: np.ndarray
    limit_prices: np.ndarray
    shares: np.ndarray  # by copy

    @classmethod
    def first(cls, sharing: Sharing, problem: Problem, budget_price: float) -> "Multipliers":
        """Return the multipliers that the root starts with."""
        # Two items in one place never pay here, so only a limit on reclosers in series needs prices.
        limits = Limits.of_rows([] if problem.study.max_in_series is None else problem.exclusions)
        choices = np.where(np.array(problem.weights) > problem.allowance, OUT, FREE).astype(np.uint8)
        choices[limits.crowded_out(choices)] = OUT
        budget, limit_prices = Budget.whole(sharing.weights, problem.allowance), np.zeros(len(limits.most))
        return cls(choices, limits, budget, np.array([budget_price]), limit_prices, sharing.first_shares)

    @property
    def budget_price(self) -> float:
        """Give the mean price of the purses."""
        return self.budget.worth_at(self.purse_prices) / (float(self.budget.allowances.sum()) or 1.0)

    def for_child(self, members: np.ndarray, sign: int, count: int) -> "Multipliers":
        """Return those for the plans with at most `count` of these candidates if the sign is 1, and else at least."""
        choices, limits = self.limits.branched(self.choices, members, sign, count)
        limit_prices = np.append(self.limit_prices, np.zeros(len(limits.most) - len(self.limit_prices)))
        return replace(self, choices=choices, limits=limits, limit_prices=limit_prices)

    def for_mix(self, mix: Budget) -> "Multipliers":
        """Return those for the plans within this mix."""
        return replace(self, budget=mix, purse_prices=np.full(len(mix.allowances), self.budget_price))

    def may_hold_plans(self) -> bool:
        """Return whether each limit can be kept within the budget. Steps would take long to show that one cannot."""
        limits, weights, allowance = self.limits, self.budget.weights, self.budget.allowances.sum()
        left = allowance - weights[self.choices == IN].sum()
        is_free = (self.choices == FREE)[limits.members]
        lightest = np.full(len(limits.most), np.inf)
        np.minimum.at(lightest, limits.row_of[is_free], weights[limits.members[is_free]])
        missing = np.maximum(-limits.room(self.choices), 0) * (limits.signs < 0)
        is_affordable = (lightest[missing > 0] * missing[missing > 0]).max(initial=0) <= left + 1e-9 * allowance
        return bool(is_affordable) and limits.can_be_kept(self.choices)

    def prices_without_limits(self, sharing: Sharing) -> np.ndarray:
        """Return what each candidate costs by its charge and the budget."""
        return self.purse_prices[self.budget.purse_of] * self.budget.weights + sharing.charges

    def prices(self, sharing: Sharing) -> np.ndarray:
        """Return the price of each candidate."""
        limits, own = self.limits, self.prices_without_limits(sharing)
        return own + np.bincount(limits.members, (limits.signs * self.limit_prices)[limits.row_of], len(own))

    def shared_prices(self, sharing: Sharing) -> np.ndarray:
        """Return, by candidate, the price that its copies share."""
        return np.maximum(self.prices(sharing), 0) * (self.choices == FREE)

    def copy_prices(self, sharing: Sharing) -> np.ndarray:
        """Return what each copy costs its subproblem."""
        shared = self.shared_prices(sharing)
        return np.where((self.choices == OUT)[sharing.candidate_of], np.inf, self.shares * shared[sharing.candidate_of])

    def is_paid_outside(self, sharing: Sharing) -> np.ndarray:
        """Return which candidates are free to the subproblems, since they are in or have a negative price."""
        return (self.choices == IN) | ((self.choices == FREE) & (self.prices(sharing) < 0))

    def constant(self, sharing: Sharing) -> float:
        """Return what the bound holds besides the values of the subproblems."""
        paid = self.prices(sharing)[self.is_paid_outside(sharing)].sum()
        return float(paid - self.budget.worth_at(self.purse_prices) - self.limit_prices @ self.limits.most)

    def use(self, sharing: Sharing, copy_use: np.ndarray) -> np.ndarray:
        """Return, by candidate, the part of its price that is paid when so much of each copy is used."""
        return np.where(self.is_paid_outside(sharing), 1.0, sharing.by_candidate(self.shares * copy_use))
