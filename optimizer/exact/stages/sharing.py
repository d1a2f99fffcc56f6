"""How the copies of the split by stage belong to candidates, feeders and regions. It never changes during a search."""

import numpy as np

from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import Subproblems
from switchopt.models.simulator.arrays import BLOCKS
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.regions import regions_of


class Sharing:
    """Arrays go by copy, unless they are the `weights` and `charges` of the candidates."""

    def __init__(self, simulator: Simulator, built: Subproblems) -> None:
        candidates, copies, problem = simulator.grid.candidates, built.copies, simulator.problem
        has_budget = problem.k is not None or problem.budget is not None
        self.weights, self.charges = has_budget * candidates["weight"], candidates["charge"].copy()
        self.candidate_of = copies["candidate"].copy()
        self.feeder_of, self.feeders = built.subproblems["feeder"][copies["subproblem"]], len(simulator.grid.feeders)
        counts = np.bincount(self.candidate_of, minlength=len(candidates))
        self._siblings = counts[self.candidate_of]
        # A fuse can do harm, so a subproblem may have to be paid for taking it.
        self._least_shares = np.where(copies["guard"] == BLOCKS, -1.0, 0.0)
        self.first_shares = self._first_shares(built)

        kinds = _numbered(candidates["speed"], candidates["guard"], candidates["place"], counts)[self.candidate_of]
        buses, sites, self._regions = simulator.grid.buses, candidates["site"][self.candidate_of], []
        for size in SETTINGS.region_buses:
            tops = np.arange(simulator.site_count)
            tops[: len(buses)] = regions_of(buses, np.full(len(buses), 1 / size))
            members = _numbered(copies["subproblem"], tops[sites], kinds)
            self._regions.append((members, np.bincount(members) ** -SETTINGS.damping))

    def _first_shares(self, built: Subproblems) -> np.ndarray:
        """Each subproblem pays what the cheapest device that would do for it costs beyond those for later stages.

        Subproblems for which that is the same device share its price by their stakes.
        """
        if not len(built.copies):
            return np.zeros(0)
        prices, positions = (self.weights + self.charges + 1e-100)[self.candidate_of], built.copies["position"]
        cheapest = np.full(positions.max() + 1, np.inf)
        np.minimum.at(cheapest, positions, prices)
        rungs = _numbered(self.candidate_of, np.unique(cheapest[positions], return_inverse=True)[1])
        owners, heights, whole_prices = np.zeros((3, rungs.max() + 1))
        owners[rungs], heights[rungs], whole_prices[rungs] = self.candidate_of, cheapest[positions], prices
        is_highest = np.append(owners[1:] != owners[:-1], True)
        rises = np.where(is_highest, whole_prices, heights) - np.append(0, np.where(is_highest, 0, heights)[:-1])
        stakes = built.subproblems["stake"][built.copies["subproblem"]] + 1e-100
        return rises[rungs] / prices * stakes / np.bincount(rungs, stakes)[rungs]

    def by_candidate(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.candidate_of, values, len(self.weights))

    def by_feeder(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.feeder_of, values, self.feeders)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Take off the mean over the copies of each candidate, so that a step keeps the sum of its shares."""
        return values - self.by_candidate(values)[self.candidate_of] / self._siblings

    def smoothed(self, subgradient: np.ndarray) -> np.ndarray:
        """Spread a subgradient over regions. A dearer copy alone would only send its subproblem to the next span."""
        moved, spread = np.flatnonzero(subgradient), subgradient.copy()
        for members, scales in self._regions:
            spread += (np.bincount(members[moved], subgradient[moved], len(scales)) * scales)[members]
        return self.centred(spread)

    def projected(self, shares: np.ndarray) -> np.ndarray:
        """Raise the shares to their least, and scale those of each candidate back to a sum of one."""
        shares = np.maximum(shares, self._least_shares)
        return shares / np.maximum(self.by_candidate(shares), 1.0)[self.candidate_of]


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct rows of these columns of whole numbers, in their sorted order."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        numbers = numbers * (column.max(initial=0) + 1) + column
    return np.unique(numbers, return_inverse=True)[1]
