"""This module makes the tables of one subproblem, in the order that `subproblems.py` gives."""

from functools import cached_property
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

_SEVERAL, _ALONE = slice(FIRST_EXTERNAL, None, 2), slice(FIRST_EXTERNAL + 1, None, 2)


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
    """Arrays go by table, by level from the highest, and by bus of the feeder."""

    def __init__(
        self,
        simulator: Simulator,
        supply: FeederSupply,
        own: Subproblem,
        ties: StageTies,
        spared: np.ndarray | None = None,
    ) -> None:
        """`spared` has, by level and bus, the load that counts if it comes back. By default, all of it does."""
        self._spared = spared
        self._supply, self._own, self._levels = supply, own, simulator.levels_from_highest
        self._shares = simulator.level_shares[self._levels]
        # Tables without limits hold too, and take far less time once that is up.
        self._is_limited = bool(own["is_limited"]) and not simulator.stop[0]
        self.ties = ties
        is_loop, is_offered = supply.entries["is_internal"] > 0, ties.is_offered & supply.can_enter
        self.entries = np.flatnonzero(is_offered)  # those that are worth an offer
        self.externals = np.eye(len(is_loop), dtype=bool)[is_offered & ~is_loop]  # a set for each
        self._general = np.array([ties.usable, ties.is_standing, is_offered & is_loop, ties.usable, ties.usable])

    @cached_property
    def _of_externals(self) -> np.ndarray:
        return self._of_sets(self.externals)

    @cached_property
    def _strongest_first(self) -> np.ndarray:
        return np.argsort(-(self._shares @ self._of_externals).max(axis=1), kind="stable")

    @cached_property
    def sets(self) -> np.ndarray:
        """Give the entries of each table."""
        alone = self.externals[self._strongest_first]
        several = np.logical_or.accumulate(alone[::-1])[::-1]
        return np.concatenate([self._general, np.stack([several, alone], axis=1).reshape(-1, alone.shape[1])])

    @cached_property
    def by_level(self) -> np.ndarray:
        """Give the most load that comes back."""
        return self._all_tables(self._of_externals, is_black=False)

    @cached_property
    def means(self) -> np.ndarray:
        """Give the means of that over the levels."""
        return self._shares @ self.by_level

    @cached_property
    def black_by_level(self) -> np.ndarray:
        """Give the same for a bus that is black. It is lower only where a program has looked at that."""
        if not self._supply.has_caps:
            return self.by_level
        return self._all_tables(self._of_sets(self.externals, is_black=True), is_black=True)

    @property
    def black_means(self) -> np.ndarray:
        """Give the means of that over the levels."""
        return self._shares @ self.black_by_level

    @property
    def first_several(self) -> int:
        """Give the first table for several ties that is below the one for all, somewhere that two of them lead in."""
        counts = self.sets[_SEVERAL].astype(int) @ self._supply.enters(np.arange(self.sets.shape[1]))
        is_lower = (self._is_below_all(_SEVERAL) & (counts > 1)).any(axis=1)
        return FIRST_EXTERNAL + 2 * int(np.append(is_lower, True).argmax())

    def of_entry(self, entry: int) -> int:
        """Return the table of an external entry, which is the one for all ties if it equals that on its path."""
        table = FIRST_EXTERNAL + 1 + 2 * int(self.sets[_ALONE, entry].argmax())
        return table if (self._is_below_all(table) & self._supply.enters(np.array([entry]))).any() else ALL_TIES

    def _is_below_all(self, tables: int | slice) -> np.ndarray:
        return self.means[tables] + self.means[STANDING_TIES] < self.means[ALL_TIES] * (1 - 1e-12)

    def _all_tables(self, of_externals: np.ndarray, is_black: bool) -> np.ndarray:
        general = self._of_sets(self._general[:INSIDE_FAULT], is_black)
        tables = general[[ALL_TIES] * len(self.sets)]
        tables[:INSIDE_FAULT], tables[_ALONE] = general, of_externals[self._strongest_first]
        tables[_SEVERAL] = np.minimum(tables[_SEVERAL], tables[_ALONE][::-1].cumsum(axis=0)[::-1])
        if self.ties.is_standing.any() and len(self.externals):  # They may share a supply, or want the same load.
            together = self._of_sets(self.sets[FIRST_EXTERNAL:] | self.ties.is_standing, is_black)
            tables[FIRST_EXTERNAL:] = np.clip(together - tables[STANDING_TIES], 0.0, tables[FIRST_EXTERNAL:])
        if self._is_limited and not is_black:
            at_top = self._supply.at_top(self.ties.usable, int(self._own["measure"]))[self._levels]
            tables[[INSIDE_FAULT, ISOLATED_FAULT]] = np.minimum(tables[ALL_TIES], self._own["tied_share"] * at_top)
        if self._spared is not None:
            spine = self._supply.spine
            tables[..., spine] = np.minimum(tables[..., spine], self._supply.below(self._spared[self._levels]))
        return tables

    def _of_sets(self, sets: np.ndarray, is_black: bool = False) -> np.ndarray:
        supply, measure, share = self._supply, int(self._own["measure"]), self._own["tied_share"]
        if not self._is_limited:
            return share * supply.without_limits(sets, measure)[:, None].repeat(len(self._levels), axis=1)
        return share * supply.anywhere(sets, self.ties.usable, measure, is_black)[:, self._levels]
