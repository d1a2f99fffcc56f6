"""This module splits a budget into *mixes*, which say how many devices of each price a plan may hold.

One price on the budget lets a bound spend all of it, on parts of dear devices too. Every plan lies within some mix of
whole numbers, which often leaves money over. Each mix is a child of the root, but few need steps of their own: the
prices of one mix bound all the others.
"""

import math
from dataclasses import replace

import numpy as np

from switchopt.exact.limits import FREE
from switchopt.exact.stages.multipliers import Budget
from switchopt.exact.stages.nodes import Node
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.sharing import Sharing


class Mixes:
    """This holds the mixes that have no node yet, the nearest to the root's own use first."""

    def __init__(self, root: Node, sharing: Sharing) -> None:
        """Split the budget of a root that is worked out. That gives no mixes if they would be too many."""
        self._root = root
        can_help = (root.multipliers.choices == FREE) & np.isin(np.arange(len(root.use)), sharing.candidate_of)
        self._weights = sharing.weights * can_help
        prices = np.unique(self._weights[self._weights > 0])
        self._purse_of = np.searchsorted(prices, self._weights)
        allowances = counts_within(prices, float(root.multipliers.budget.allowances.sum())) * prices
        spent = np.bincount(self._purse_of, root.use * self._weights, len(prices))
        self._allowances = allowances[np.argsort(((allowances - spent) ** 2).sum(axis=1), kind="stable")]
        self._bounds = np.full(len(allowances), root.bound)
        self.learn_from(root)

    @property
    def bound(self) -> float:
        """Give the least bound of these mixes."""
        return float(self._bounds.min(initial=math.inf))

    def learn_from(self, node: Node) -> None:
        """Raise the bounds by the best step of the root or of a mix. Only what is taken off for the budget differs."""
        if node.peak_prices is not None:
            with_budget = node.peaks[-1] + node.multipliers.budget.worth_at(node.peak_prices)
            self._bounds = np.maximum(self._bounds, with_budget - (self._allowances * node.peak_prices).sum(axis=1))

    def take_below(self, level: float, most: int) -> list[Node]:
        """Make nodes of the nearest mixes whose bounds are below this level."""
        positions = np.flatnonzero(self._bounds < level)[:most]
        nodes = [self._node_at(position) for position in positions]
        self._allowances, self._bounds = np.delete(self._allowances, positions, 0), np.delete(self._bounds, positions)
        return nodes

    def _node_at(self, position: int) -> Node:
        budget = Budget(self._weights, self._purse_of, self._allowances[position])
        child = self._root.child(self._root.multipliers.for_mix(budget))
        return replace(child, bound=float(self._bounds[position]), is_mix=True)


def counts_within(prices: np.ndarray, allowance: float) -> np.ndarray:
    """Return each way to buy the dearer of these rising prices, with as many of the cheapest as then fit.

    There are none if they would be too many.
    """
    if not 0 < len(prices) <= SETTINGS.most_prices:
        return np.zeros((0, len(prices)))
    counts, left = np.zeros((1, 0)), np.array([allowance * (1 + 1e-12)])
    for price in prices[:0:-1]:
        ways = (left // price).astype(int) + 1
        if ways.sum() > SETTINGS.most_mixes:
            return np.zeros((0, len(prices)))
        bought = np.arange(ways.sum()) - (ways.cumsum() - ways).repeat(ways)
        counts, left = np.column_stack([bought, counts.repeat(ways, axis=0)]), left.repeat(ways) - bought * price
    return np.column_stack([left // prices[0], counts])
