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
        # A fuse can do harm, so a subproblem may have to be paid for taking it.
        self._least_shares = np.where(copies["guard"] == BLOCKS, -1.0, 0.0)
        self.first_shares = self._first_shares(built)
        self._agility = SETTINGS.agility * np.sqrt(np.maximum(self.first_shares, SETTINGS.least_agility))
        self._agilities = self.by_candidate(self._agility)[self.candidate_of]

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
        copies, own = built.copies, built.subproblems[built.copies["subproblem"]]
        prices, positions = (self.weights + self.charges + 1e-100)[self.candidate_of], copies["position"]
        cheapest = np.full(positions.max() + 1, np.inf)
        np.minimum.at(cheapest, positions, prices)
        rungs = _numbered(self.candidate_of, np.unique(cheapest[positions], return_inverse=True)[1])
        owners, heights = np.zeros((2, rungs.max() + 1))
        owners[rungs], heights[rungs] = self.candidate_of, cheapest[positions]
        rises = heights - np.append(0, heights[:-1] * (owners[1:] == owners[:-1]))
        # Beside a device that stands, a new one only shields its own line.
        is_beside = np.append(built.vertices["standing"], 0)[np.minimum(positions, len(built.vertices))] > 0
        stakes = own["stake"] * np.where(is_beside, 0.01, 1.0) + 1e-100
        paid = rises[rungs] * stakes / np.bincount(rungs, stakes)[rungs]
        # The top rung is also worth something to the subproblems in which this device alone treats temporary faults so.
        is_own = cheapest[positions] == prices
        has_guard = np.bincount(positions, copies["guard"])[positions] > 0
        claims = np.where(is_own, stakes, has_guard * own["temporary_stake"] + 1e-9 * stakes)
        paid *= ~is_own
        rest = prices - self.by_candidate(paid)[self.candidate_of]
        return (paid + rest * claims / self.by_candidate(claims)[self.candidate_of]) / prices

    def by_candidate(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.candidate_of, values, len(self.weights))

    def by_feeder(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.feeder_of, values, self.feeders)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Take off the mean over the copies of each candidate, so that a step keeps the sum of its shares."""
        return values - self.by_candidate(values * self._agility)[self.candidate_of] / self._agilities

    def smoothed(self, subgradient: np.ndarray) -> np.ndarray:
        """Spread a subgradient over regions. A dearer copy alone would only send its subproblem to the next span."""
        moved, spread = np.flatnonzero(subgradient), subgradient.copy()
        for members, scales in self._regions:
            spread += (np.bincount(members[moved], subgradient[moved], len(scales)) * scales)[members]
        return self._agility * self.centred(spread)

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
