"""This module knows how the copies belong to candidates, feeders and regions, and how they first share each price."""

import numpy as np

from switchopt.exact.stages.lists import Lists
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import Subproblems
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import BLOCKS
from switchopt.models.simulator.grid.regions import regions_of


class Sharing:
    """Arrays go by copy, unless they are the `weights` and `charges` of the candidates. None changes in a search."""

    def __init__(self, simulator: Simulator, built: Subproblems) -> None:
        candidates, copies, problem = simulator.grid.candidates, built.copies, simulator.problem
        has_budget = problem.k is not None or problem.budget is not None
        self.weights, self.charges = has_budget * candidates["weight"], candidates["charge"].copy()
        self.candidate_of, self.subproblem_of = copies["candidate"].copy(), copies["subproblem"].copy()
        self.feeders = len(simulator.grid.feeders)
        # A fuse can do harm, so a subproblem may have to be paid for taking it.
        self.least_shares = np.where(copies["guard"] == BLOCKS, -1.0, 0.0)
        self.first_shares = self._first_shares(built) if len(copies) else np.zeros(0)
        self.copies_by_candidate = Lists.of(np.arange(len(copies)), self.candidate_of, len(candidates))
        self.regions = self._regions(simulator)  # by copy, and from the copy alone up to its whole feeder
        self.region_scales = np.bincount(self.regions.ravel()) ** -SETTINGS.damping

    def _regions(self, simulator: Simulator) -> np.ndarray:
        """Number the regions of all sizes. Each holds the like copies of one subproblem in one part of its feeder."""
        candidates, buses = simulator.grid.candidates, simulator.grid.buses
        counts = np.diff(self.copies_by_candidate.starts)
        kinds = _numbered(candidates["speed"], candidates["guard"], candidates["place"], counts)[self.candidate_of]
        sites, regions = candidates["site"][self.candidate_of], [np.arange(len(self.candidate_of))]
        for size in SETTINGS.region_buses:
            tops = np.arange(simulator.sizes.sites)
            tops[: len(buses)] = regions_of(buses, np.full(len(buses), 1 / size))
            regions.append(regions[-1].max(initial=-1) + 1 + _numbered(self.subproblem_of, tops[sites], kinds))
        return np.column_stack(regions)

    def _first_shares(self, built: Subproblems) -> np.ndarray:
        """Let each subproblem pay what the cheapest device that would do for it costs beyond those for later stages.

        The price of a candidate is thus a ladder, and the subproblems on one rung share it by their stakes.
        """
        copies, positions, own = built.copies, built.copies["position"], built.subproblems[built.copies["subproblem"]]
        prices = (self.weights + self.charges + 1e-100)[self.candidate_of]
        cheapest = np.full(positions.max() + 1, np.inf)
        np.minimum.at(cheapest, positions, prices)
        rungs = _numbered(self.candidate_of, np.unique(cheapest[positions], return_inverse=True)[1])
        owners, heights = np.zeros((2, rungs.max() + 1))
        owners[rungs], heights[rungs] = self.candidate_of, cheapest[positions]
        rises = heights - np.append(0, heights[:-1] * (owners[1:] == owners[:-1]))
        # Beside a device that stands, a new one only shields its own line.
        is_beside = np.append(built.vertices["standing"], 0)[np.minimum(positions, len(built.vertices))] > 0
        nearby_stakes, is_on_top = _stakes(built), cheapest[positions] == prices
        stakes = nearby_stakes * np.where(is_beside, 0.01, 1.0) + 1e-100
        lower_paid = ~is_on_top * rises[rungs] * stakes / np.bincount(rungs, stakes)[rungs]
        # The top rung also matters wherever the devices on a line differ in what they do to temporary faults.
        has_guard = np.bincount(positions, copies["guard"])[positions] > 0
        temporary_stakes = nearby_stakes * own["temporary_exposure"] / (own["exposure"] + 1e-100)
        claims = np.where(is_on_top, stakes, has_guard * temporary_stakes + 1e-9 * stakes)
        top_paid = (prices - self.over_siblings(lower_paid)) * claims / self.over_siblings(claims)
        return (lower_paid + top_paid) / prices

    def by_candidate(self, values: np.ndarray) -> np.ndarray:
        """Add up values over the copies of each candidate."""
        return np.bincount(self.candidate_of, values, len(self.weights))

    def over_siblings(self, values: np.ndarray) -> np.ndarray:
        """Give each copy the sum of the values over all copies of its candidate, which are its *siblings*."""
        return self.by_candidate(values)[self.candidate_of]

    def projected(self, shares: np.ndarray) -> np.ndarray:
        """Raise the shares to their least, and scale those of each candidate back to a sum of one."""
        shares = np.maximum(shares, self.least_shares)
        return shares / np.maximum(self.over_siblings(shares), 1.0)


def _stakes(built: Subproblems) -> np.ndarray:
    """Guess, by copy, how much its subproblem stands to gain from new devices around it.

    A stage with many existing switches has little to gain from a first device, whatever its exposure. With many new
    ones, the stages grow alike. So this takes the geometric mean of the exposure and the cost of the copy's own sector.
    """
    vertices, copies = built.vertices, built.copies
    costs = vertices["widest_h"] * vertices["widest_load"]
    is_top = (vertices["standing"] > 0) | (vertices["parent"] < 0)
    of_all_sectors = np.add.reduceat(costs * is_top, built.subproblems["first_vertex"])[copies["subproblem"]]
    own_costs = np.where(copies["place"] > 0, costs[np.minimum(copies["position"], len(costs) - 1)], of_all_sectors)
    exposures = built.subproblems["exposure"][copies["subproblem"]]
    return np.sqrt(exposures * (own_costs + 1e-9 * exposures))


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct rows of these columns of whole numbers, in their sorted order."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        numbers = numbers * (column.max(initial=0) + 1) + column
    return np.unique(numbers, return_inverse=True)[1]
