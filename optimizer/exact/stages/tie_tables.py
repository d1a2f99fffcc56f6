"""This module makes the tables of one subproblem, in the order that `subproblems.py` gives."""

from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.subproblems import (
    ALL_TIES,
    FIRST_EXTERNAL,
    INSIDE_FAULT,
    ISOLATED_FAULT,
    STANDING_TIES,
    Subproblem,
)
from switchopt.models.simulator.capacity.tables import FeederSupply
from switchopt.models.simulator.engine import Simulator

SEVERAL, ALONE = slice(FIRST_EXTERNAL, None, 2), slice(FIRST_EXTERNAL + 1, None, 2)


class StageTies(NamedTuple):
    """These are a feeder's entries in one stage."""

    is_standing: np.ndarray
    is_offered: np.ndarray
    candidates: np.ndarray  # by entry: those that can be bought for it, and -1 in the other columns

    @classmethod
    def of(cls, simulator: Simulator, feeder: int, stage: int) -> "StageTies":
        """Return which of the feeder's entries stand ready in this stage, and which can be bought."""
        grid, timing = simulator.grid, simulator.grid.stages[stage]
        entries = grid.entries[grid.feeders["entry_start"][feeder] : grid.feeders["entry_end"][feeder]]
        is_standing, offered = entries["standing_h"] <= timing["start_h"], simulator.at_site[entries["site"]]
        is_ready = offered >= 0
        is_ready[is_ready] = grid.candidates["speed"][offered[is_ready]] <= timing["speed"]
        offered = np.where(is_ready & ~is_standing[:, None], offered, -1)
        return cls(is_standing, offered.max(axis=1) >= 0, offered)

    @property
    def usable(self) -> np.ndarray:
        """Say which entries some plan can close."""
        return self.is_standing | self.is_offered


class TieTables:
    """Its `sets` of entries go by table. Arrays go by table, by level from the highest, and by bus of the feeder."""

    def __init__(self, simulator: Simulator, supply: FeederSupply, own: Subproblem) -> None:
        self._supply, self._own, self._levels = supply, own, simulator.levels_from_highest
        self._shares = simulator.level_shares[self._levels]
        self.ties = ties = StageTies.of(simulator, int(own["feeder"]), int(own["stage"]))
        is_loop, is_offered = supply.entries["is_internal"] > 0, ties.is_offered & supply.can_enter
        self.entries = np.flatnonzero(is_offered)  # those that are worth an offer
        alone = np.eye(len(is_loop), dtype=bool)[is_offered & ~is_loop]
        alone = alone[np.argsort(-(self._shares @ self._of_sets(alone)).max(axis=1), kind="stable")]
        several = np.logical_or.accumulate(alone[::-1])[::-1]
        general = [ties.usable, ties.is_standing, is_offered & is_loop, ties.usable, ties.usable]
        self.sets = np.concatenate([general, np.stack([several, alone], axis=1).reshape(-1, len(is_loop))])
        self.by_level = self._all_tables(is_black=False)
        self.means = self._shares @ self.by_level

    @property
    def black_means(self) -> np.ndarray:
        """Give the means for a bus that is black."""
        return self._shares @ self._all_tables(is_black=True) if self._supply.has_caps else self.means

    @property
    def one_tie_kw(self) -> np.ndarray:
        """Give the most kW that any one of each set can carry."""
        return self._supply.by_one_entry_kw(self.sets, self.ties.usable)[:, self._levels]

    @property
    def first_several(self) -> int:
        """Give the first table for several ties that is below the one for all, somewhere that two of them lead in."""
        counts = self.sets[SEVERAL].astype(int) @ self._supply.enters(np.arange(self.sets.shape[1]))
        is_lower = (self._is_below_all(SEVERAL) & (counts > 1)).any(axis=1)
        return FIRST_EXTERNAL + 2 * int(np.append(is_lower, True).argmax())

    def of_entry(self, entry: int) -> int:
        """Return the table of an external entry, which is the one for all ties if it equals that on its path."""
        table = FIRST_EXTERNAL + 1 + 2 * int(self.sets[ALONE, entry].argmax())
        return table if (self._is_below_all(table) & self._supply.enters(np.array([entry]))).any() else ALL_TIES

    def _is_below_all(self, tables: int | slice) -> np.ndarray:
        return self.means[tables] + self.means[STANDING_TIES] < self.means[ALL_TIES] * (1 - 1e-12)

    def _all_tables(self, is_black: bool) -> np.ndarray:
        # Until programs have lowered the tables, several ties are only added up, which spares their load flows.
        is_asked = np.ones(len(self.sets), bool)
        is_asked[[INSIDE_FAULT, ISOLATED_FAULT]], is_asked[SEVERAL] = False, self._supply.has_caps
        asked = self._of_sets(self.sets[is_asked], is_black)
        tables = asked[[ALL_TIES] * len(self.sets)]
        tables[is_asked] = asked
        tables[SEVERAL] = np.minimum(tables[SEVERAL], tables[ALONE][::-1].cumsum(axis=0)[::-1])
        if self._own["is_limited"]:
            at_top = self._supply.at_top(self.ties.usable, int(self._own["measure"]))[self._levels]
            tables[[INSIDE_FAULT, ISOLATED_FAULT]] = np.minimum(tables[ALL_TIES], self._own["tied_share"] * at_top)
        return tables

    def _of_sets(self, sets: np.ndarray, is_black: bool = False) -> np.ndarray:
        supply, measure, share = self._supply, int(self._own["measure"]), self._own["tied_share"]
        if not self._own["is_limited"]:
            return share * supply.without_limits(sets, measure)[:, None].repeat(len(self._levels), axis=1)
        return share * supply.anywhere(sets, self.ties.usable, measure, is_black)[:, self._levels]
