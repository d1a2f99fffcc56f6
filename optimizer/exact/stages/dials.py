"""This module says what the dials of a step do to the multipliers, and how hard each copy pulls at them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from switchopt.exact.limits import FREE
from switchopt.exact.stages.lists import Lists
from switchopt.exact.stages.multipliers import Multipliers
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.sharing import Sharing


class Pulls(NamedTuple):
    owners: np.ndarray  # These are positions among the copies that were asked about.
    dials: np.ndarray
    strengths: np.ndarray


class PriceDials:
    """Each purse and each limit is a *row*, of which its members take some amount. A dial moves one row's price."""

    def __init__(self, centre: Multipliers, sharing: Sharing, reach: float, use: np.ndarray, value: float) -> None:
        """The `use` of each candidate and the `value` are those of the last blend."""
        budget, limits, self._prices = centre.budget, centre.limits, centre.prices(sharing)
        self._centre, self._sharing = centre, sharing
        self._row_prices = np.append(centre.purse_prices, centre.limit_prices)
        # Most limits on reclosers in series are far from binding, and would only slow the blending down.
        is_binding = (centre.limit_prices > 0) | (limits.signs * limits.count(use) > limits.most)
        listed = np.flatnonzero(is_binding[limits.row_of])
        self._rows = np.append(budget.purse_of, len(centre.purse_prices) + limits.row_of[listed])
        self._members = np.append(np.arange(len(use)), limits.members[listed])
        self._amounts = np.append(budget.weights, limits.signs[limits.row_of[listed]])

        # A price moves in proportion to its level, and to the share of its size by which its row is exceeded.
        most = np.append(budget.allowances, limits.most)
        mean_amounts = _ratio(self._by_row(np.abs(self._amounts)), self._by_row(self._amounts != 0))
        sizes = np.maximum(np.abs(most), mean_amounts) * (mean_amounts > 0)
        levels = np.maximum(self._price_levels(), _ratio(SETTINGS.least_price_level * value, sizes))
        self._units = np.sqrt(SETTINGS.price_reach * math.sqrt(reach) * _ratio(levels, sizes))
        taken_outside = self._by_row(self._amounts * centre.is_paid_outside(sharing)[self._members])
        self.fixed_pulls = self._units * (taken_outside - most)
        self.least_turns = _ratio(-np.minimum(self._row_prices, SETTINGS.most_price_fall * levels), self._units)
        self.most_turns = _ratio(SETTINGS.most_price_rise * levels, self._units)

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._rows, values, len(self._row_prices))

    def _price_levels(self) -> np.ndarray:
        """Return, by row, what its members cost for each unit of their amounts, before any limit lowers that."""
        prices = np.maximum(self._centre.prices_without_limits(self._sharing), self._prices)
        return _ratio(self._by_row(prices[self._members] * (self._amounts != 0)), self._by_row(np.abs(self._amounts)))

    def pulls(self, candidates: np.ndarray, shares: np.ndarray) -> Pulls:
        """Return the pulls of so much of each of these candidates."""
        is_held = np.zeros(len(self._prices), bool)
        is_held[candidates] = True
        entries = np.flatnonzero((is_held & (self._centre.choices == FREE) & (self._prices >= 0))[self._members])
        own = Lists.of(entries, self._members[entries], len(is_held)).taken(candidates)
        owners, rows = own.owners, self._rows[own.members]
        return Pulls(owners, rows, self._units[rows] * self._amounts[own.members] * shares[owners])

    def nearest_to_zero(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cheapest member of each limit that lowers prices, and its room. At zero, all its pulls change."""
        is_free = (self._centre.choices == FREE) & (self._prices >= 0)
        lowered = np.flatnonzero((self._amounts < 0) & is_free[self._members])
        lowered = lowered[np.argsort(self._prices[self._members[lowered]], kind="stable")]
        cheapest = self._members[lowered[np.unique(self._rows[lowered], return_index=True)[1]]]
        return cheapest, SETTINGS.most_price_fall * self._prices[cheapest]

    def turned(self, totals: np.ndarray) -> Multipliers:
        """Return the centre with the prices that these totals of the pulls at all dials give."""
        turns = np.clip(totals[: len(self._units)], self.least_turns, self.most_turns)
        prices, purses = np.maximum(self._row_prices + self._units * turns, 0), len(self._centre.purse_prices)
        return replace(self._centre, purse_prices=prices[:purses], limit_prices=prices[purses:])


class ShareDials:
    """A dial raises the shares of the copies in one region, and their siblings make up for that.

    Without regions, a dearer copy would only send its subproblem to the next span. Small shares move less than large
    ones, since the best shares of a device often differ a hundredfold.
    """

    def __init__(self, centre: Multipliers, sharing: Sharing, reach: float, first_dial: int) -> None:
        self._shares, self._sharing, self._first_dial = centre.shares, sharing, first_dial
        self._sizes = np.abs(centre.shares) + SETTINGS.least_share_size
        self._parts = self._sizes / sharing.over_siblings(self._sizes)  # Siblings make up for a rise in these parts.
        self._agility = np.sqrt(reach * self._sizes)
        self._price_roots = np.sqrt(centre.shared_prices(sharing))[sharing.candidate_of]

    def rooms(self, copies: np.ndarray) -> np.ndarray:
        """Return how far the prices of these copies may fall."""
        return (self._shares[copies] - self._sharing.least_shares[copies]) * self._price_roots[copies] ** 2

    def pulls(self, copies: np.ndarray) -> Pulls:
        """Return the pulls of these copies, at their own regions and at those of their siblings."""
        sharing = self._sharing
        by_copy = sharing.copies_by_candidate.taken(sharing.candidate_of[copies])
        owners, siblings, regions = by_copy.owners, by_copy.members, sharing.regions[by_copy.members]
        effects = (siblings == copies[owners]) - self._parts[copies[owners]]
        effects *= self._agility[siblings] * self._price_roots[siblings]
        strengths = effects[:, None] * sharing.region_scales[regions]
        return Pulls(owners.repeat(regions.shape[1]), self._first_dial + regions.ravel(), strengths.ravel())

    def turned(self, totals: np.ndarray) -> np.ndarray:
        """Return the shares that these totals of the pulls at all dials give. A share slows down as it nears zero."""
        sharing = self._sharing
        own_rises = self._agility * (totals[self._first_dial :] * sharing.region_scales)[sharing.regions].sum(axis=1)
        rises = _ratio(own_rises - self._parts * sharing.over_siblings(own_rises), self._price_roots)
        falls = self._sizes * np.expm1(np.minimum(rises, 0) / self._sizes)
        return sharing.projected(self._shares + np.maximum(rises, 0) + falls)


def _ratio(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    """Divide, with zero for what is divided by zero."""
    return above / np.where(below > 0, below, np.inf)
