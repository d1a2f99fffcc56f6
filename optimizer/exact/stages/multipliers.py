"""This module holds the Lagrange multipliers of the split by stage, and the subgradient steps that improve them.

A candidate's *price* is its charge, plus what the budget and the limits ask for it. Its copies share that price. Any
multipliers give a bound, so the steps need not converge.
"""

from dataclasses import dataclass, replace

import numpy as np

from switchopt.exact.limits import FREE, IN, OUT, Limits
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.sharing import Sharing
from switchopt.instances.question.problem import Problem


@dataclass(frozen=True)
class Steps:
    """This says how far the multipliers move, and where they last moved. A step grows while it keeps its direction."""

    of_shares: np.ndarray  # by feeder
    subgradient: np.ndarray  # by copy, as a running mean
    direction: np.ndarray  # the same, smoothed over regions
    of_prices: np.ndarray  # for the budget, and then for each limit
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
    allowance: float
    budget_price: float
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
        steps = _fresh_steps(sharing, limits, SETTINGS.root_share_step, SETTINGS.root_price_step, 0)
        return cls(
            choices, limits, problem.allowance, budget_price, np.zeros(len(limits.most)), sharing.first_shares, steps
        )

    def for_child(self, sharing: Sharing, members: np.ndarray, sign: int, count: int) -> "Multipliers":
        """Return those for the plans with at most `count` of these candidates if the sign is 1, and else at least."""
        choices, limits = self.limits.branched(self.choices, members, sign, count)
        limit_prices = np.append(self.limit_prices, np.zeros(len(limits.most) - len(self.limit_prices)))
        steps = _fresh_steps(sharing, limits, SETTINGS.child_share_step, SETTINGS.child_price_step, SETTINGS.child_age)
        steps.of_prices[1 + len(self.limit_prices) :] = SETTINGS.root_price_step
        return replace(self, choices=choices, limits=limits, limit_prices=limit_prices, steps=steps)

    def may_hold_plans(self, sharing: Sharing) -> bool:
        """Return whether each limit can be kept within the budget. Steps would take long to show that one cannot."""
        limits, left = self.limits, self.allowance - sharing.weights[self.choices == IN].sum()
        is_free = (self.choices == FREE)[limits.members]
        lightest = np.full(len(limits.most), np.inf)
        np.minimum.at(lightest, limits.row_of[is_free], sharing.weights[limits.members[is_free]])
        missing = np.maximum(-limits.room(self.choices), 0) * (limits.signs < 0)
        is_affordable = (lightest[missing > 0] * missing[missing > 0]).max(initial=0) <= left + 1e-9 * self.allowance
        return bool(is_affordable) and limits.can_be_kept(self.choices)

    def prices(self, sharing: Sharing) -> np.ndarray:
        """Return the price of each candidate."""
        limits, own = self.limits, self.budget_price * sharing.weights + sharing.charges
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
        return float(paid - self.budget_price * self.allowance - self.limit_prices @ self.limits.most)

    def use(self, sharing: Sharing, is_used: np.ndarray) -> np.ndarray:
        """Return, by candidate, the part of its price that is paid when these copies are used."""
        return np.where(self.is_paid_outside(sharing), 1.0, sharing.by_candidate(self.shares * is_used))

    def stepped(self, sharing: Sharing, is_used: np.ndarray) -> "Multipliers":
        """Make dearer what the subproblems disagree on, and what they take too much of."""
        return self._with_new_prices(sharing, self.use(sharing, is_used))._with_new_shares(sharing, is_used)

    def _with_new_prices(self, sharing: Sharing, use: np.ndarray) -> "Multipliers":
        limits, steps = self.limits, self.steps
        overspent = ((use * sharing.weights).sum() - self.allowance) / self.allowance
        excesses = np.clip(np.append(overspent, limits.signs * limits.count(use) - limits.most), -1, 1)
        excesses[1:] *= (excesses[1:] > 0) | (self.limit_prices > 0)
        weight = max(1 - SETTINGS.price_momentum, 1 / (steps.count + 1))
        squares = steps.squares + weight * (excesses**2 - steps.squares)
        means = steps.excesses + weight * (excesses - steps.excesses)
        cosines = excesses * steps.excesses / (squares + 1e-12)
        lengths = steps.of_prices * np.exp(SETTINGS.price_adaptation * np.clip(cosines, -1, 1))
        lengths = np.clip(lengths, SETTINGS.least_price_step * steps.shrinkage, SETTINGS.most_price_step)
        moves = lengths * (means + excesses) / 2 / np.sqrt(squares + 1e-12)
        # A limit's price moves in units of its members' prices. Limits that are broken together share the step.
        crowding = np.bincount(limits.members, (excesses[1:] > 0)[limits.row_of], len(use))
        # A limit on the total can take over the budget's price, and so counts among those.
        own_prices = np.maximum(self.budget_price * sharing.weights + sharing.charges, self.prices(sharing))
        units = limits.count(own_prices / np.maximum(crowding, 1))
        units = units / np.maximum(limits.count(np.ones(len(use))), 1)
        return replace(
            self,
            budget_price=self.budget_price * float(np.exp(moves[0])),
            limit_prices=np.maximum(self.limit_prices + units * moves[1:], 0),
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


def _fresh_steps(sharing: Sharing, limits: Limits, share_step: float, price_step: float, age: int) -> Steps:
    still, prices = np.zeros(len(sharing.candidate_of)), 1 + len(limits.most)
    return Steps(
        np.full(sharing.feeders, share_step),
        still,
        still,
        np.full(prices, price_step),
        np.zeros(prices),
        np.zeros(prices),
        age,
    )
