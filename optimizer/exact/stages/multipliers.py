"""This module holds the Lagrange multipliers of the split by stage, and the subgradient steps that improve them.

A candidate's *price* is its charge, plus what the budget and the limits ask for it. Its copies share that price. Any
multipliers give a bound, so the steps need not converge.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from switchopt.exact.limits import FREE, IN, OUT, Limits
from switchopt.exact.stages.settings import SETTINGS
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

    def overspent(self, use: np.ndarray) -> np.ndarray:
        """Return by purse the share by which this use exceeds it. An empty purse is measured by the smallest."""
        spent = np.bincount(self.purse_of, use * self.weights, len(self.allowances))
        smallest = self.allowances[self.allowances > 0].min(initial=np.inf)
        return (spent - self.allowances) / np.maximum(self.allowances, smallest)


@dataclass(frozen=True)
class Steps:
    """This says how far the multipliers move, and where they last moved. A step grows while it keeps its direction."""

    of_shares: np.ndarray  # by feeder
    subgradient: np.ndarray  # by copy, as a running mean
    direction: np.ndarray  # the same, smoothed over regions
    of_prices: np.ndarray  # for each purse, and then for each limit
    excesses: np.ndarray  # in the same order, as running means
    squares: np.ndarray  # the running mean of their squares
    age: int  # Older steps are held to be shorter.
    count: int = 0

    @property
    def shrinkage(self) -> float:
        """Give the factor by which age has shortened the least and the most steps."""
        return 1 / (1 + (self.age + self.count) / SETTINGS.patience)


@dataclass(frozen=True)
class Multipliers:
    """These multipliers bound the plans that agree with the `choices` and keep the `limits`."""

    choices: np.ndarray  # by candidate: OUT, FREE or IN
    limits: Limits
    budget: Budget
    purse_prices: np.ndarray
    limit_prices: np.ndarray
    shares: np.ndarray  # by copy
    steps: Steps

    @classmethod
    def first(cls, sharing: Sharing, problem: Problem, budget_price: float) -> "Multipliers":
        """Return the multipliers that the root starts with."""
        # Two items in one place never pay here, so only a limit on reclosers in series needs prices.
        limits = Limits.of_rows([] if problem.study.max_in_series is None else problem.exclusions)
        choices = np.where(np.array(problem.weights) > problem.allowance, OUT, FREE).astype(np.uint8)
        choices[limits.crowded_out(choices)] = OUT
        steps = _fresh_steps(sharing, 1 + len(limits.most), SETTINGS.root_share_step, SETTINGS.root_price_step, 0)
        budget, limit_prices = Budget.whole(sharing.weights, problem.allowance), np.zeros(len(limits.most))
        return cls(choices, limits, budget, np.array([budget_price]), limit_prices, sharing.first_shares, steps)

    @property
    def budget_price(self) -> float:
        """Give the mean price of the purses."""
        return self.budget.worth_at(self.purse_prices) / (float(self.budget.allowances.sum()) or 1.0)

    def for_child(self, sharing: Sharing, members: np.ndarray, sign: int, count: int) -> "Multipliers":
        """Return those for the plans with at most `count` of these candidates if the sign is 1, and else at least."""
        choices, limits = self.limits.branched(self.choices, members, sign, count)
        limit_prices = np.append(self.limit_prices, np.zeros(len(limits.most) - len(self.limit_prices)))
        steps = _child_steps(sharing, len(self.purse_prices) + len(limits.most))
        steps.of_prices[len(self.steps.of_prices) :] = SETTINGS.root_price_step
        return replace(self, choices=choices, limits=limits, limit_prices=limit_prices, steps=steps)

    def for_mix(self, sharing: Sharing, mix: Budget) -> "Multipliers":
        """Return those for the plans within this mix."""
        steps = _child_steps(sharing, len(mix.allowances) + len(self.limit_prices))
        return replace(self, budget=mix, purse_prices=np.full(len(mix.allowances), self.budget_price), steps=steps)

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

    def _prices_without_limits(self, sharing: Sharing) -> np.ndarray:
        return self.purse_prices[self.budget.purse_of] * self.budget.weights + sharing.charges

    def prices(self, sharing: Sharing) -> np.ndarray:
        """Return the price of each candidate."""
        limits, own = self.limits, self._prices_without_limits(sharing)
        return own + np.bincount(limits.members, (limits.signs * self.limit_prices)[limits.row_of], len(own))

    def copy_prices(self, sharing: Sharing) -> np.ndarray:
        """Return what each copy costs its subproblem."""
        shared = np.maximum(self.prices(sharing), 0) * (self.choices == FREE)
        return np.where((self.choices == OUT)[sharing.candidate_of], np.inf, self.shares * shared[sharing.candidate_of])

    def is_paid_outside(self, sharing: Sharing) -> np.ndarray:
        """Return which candidates are free to the subproblems, since they are in or have a negative price."""
        return (self.choices == IN) | ((self.choices == FREE) & (self.prices(sharing) < 0))

    def constant(self, sharing: Sharing) -> float:
        """Return what the bound holds besides the values of the subproblems."""
        paid = self.prices(sharing)[self.is_paid_outside(sharing)].sum()
        return float(paid - self.budget.worth_at(self.purse_prices) - self.limit_prices @ self.limits.most)

    def use(self, sharing: Sharing, is_used: np.ndarray) -> np.ndarray:
        """Return, by candidate, the part of its price that is paid when these copies are used."""
        return np.where(self.is_paid_outside(sharing), 1.0, sharing.by_candidate(self.shares * is_used))

    def stepped(self, sharing: Sharing, is_used: np.ndarray) -> "Multipliers":
        """Make dearer what the subproblems disagree on, and what they take too much of."""
        return self._with_new_prices(sharing, self.use(sharing, is_used))._with_new_shares(sharing, is_used)

    def _with_new_prices(self, sharing: Sharing, use: np.ndarray) -> "Multipliers":
        limits, steps, purses, overspent = self.limits, self.steps, len(self.purse_prices), self.budget.overspent(use)
        excesses = np.clip(np.append(overspent, limits.signs * limits.count(use) - limits.most), -1, 1)
        excesses[purses:] *= (excesses[purses:] > 0) | (self.limit_prices > 0)
        weight = max(1 - SETTINGS.price_momentum, 1 / (steps.count + 1))
        squares = steps.squares + weight * (excesses**2 - steps.squares)
        means = steps.excesses + weight * (excesses - steps.excesses)
        cosines = excesses * steps.excesses / (squares + 1e-12)
        lengths = steps.of_prices * np.exp(SETTINGS.price_adaptation * np.clip(cosines, -1, 1))
        lengths = np.clip(lengths, SETTINGS.least_price_step * steps.shrinkage, SETTINGS.most_price_step)
        moves = lengths * (means + excesses) / 2 / np.sqrt(squares + 1e-12)
        # A limit's price moves in units of its members' prices. Limits that are broken together share the step.
        crowding = np.bincount(limits.members, (excesses[purses:] > 0)[limits.row_of], len(use))
        # A limit on the total can take over the budget's price, and so counts among those.
        own_prices = np.maximum(self._prices_without_limits(sharing), self.prices(sharing))
        units = limits.count(own_prices / np.maximum(crowding, 1))
        units = units / np.maximum(limits.count(np.ones(len(use))), 1)
        return replace(
            self,
            purse_prices=self.purse_prices * np.exp(moves[:purses]),
            limit_prices=np.maximum(self.limit_prices + units * moves[purses:], 0),
            steps=replace(steps, of_prices=lengths, excesses=means, squares=squares, count=steps.count + 1),
        )

    def _with_new_shares(self, sharing: Sharing, is_used: np.ndarray) -> "Multipliers":
        steps, kept = self.steps, SETTINGS.momentum
        subgradient = sharing.centred(is_used * (self.choices == FREE)[sharing.candidate_of] * 1.0)
        direction = sharing.smoothed(subgradient)
        squares = sharing.by_feeder(subgradient * direction) * sharing.by_feeder(steps.subgradient * steps.direction)
        cosines = np.clip(sharing.by_feeder(subgradient * steps.direction) / np.sqrt(np.maximum(squares, 1e-12)), -1, 1)
        growths = np.exp(SETTINGS.adaptation * (cosines + SETTINGS.optimism) * (cosines != 0))
        least, most = (limit * steps.shrinkage for limit in (SETTINGS.least_share_step, SETTINGS.most_share_step))
        steps = replace(
            steps,
            of_shares=np.clip(steps.of_shares * growths, least, most),
            subgradient=kept * steps.subgradient + (1 - kept) * subgradient,
            direction=kept * steps.direction + (1 - kept) * direction,
        )
        shares = sharing.projected(self.shares + steps.of_shares[sharing.feeder_of] * steps.direction)
        return replace(self, shares=shares, steps=steps)


def _child_steps(sharing: Sharing, prices: int) -> Steps:
    return _fresh_steps(sharing, prices, SETTINGS.child_share_step, SETTINGS.child_price_step, SETTINGS.child_age)


def _fresh_steps(sharing: Sharing, prices: int, share_step: float, price_step: float, age: int) -> Steps:
    still = np.zeros(len(sharing.candidate_of))
    return Steps(
        np.full(sharing.feeders, share_step),
        still,
        still,
        np.full(prices, price_step),
        np.zeros(prices),
        np.zeros(prices),
        age,
    )
