"""This module lists the options of an area along all its routes, and keeps two routes from sharing a line.

Each route has nodes of its own, so two routes over one long line would each see only a part of its flow. But in a
restoration just one route feeds a bus, and only the options that do not cross that route *fit* beside it. So each route
to the bus may name any row, and each option takes its least weight among the rows of the routes that it fits beside.
That gives a row for each *junction*, which is a bus at which loaded routes meet.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from switchopt.models.simulator.divisible.dark_area import DarkArea, Row, options_for
from switchopt.models.simulator.divisible.routes import Routes, restored_nodes
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import Grid
from switchopt.models.simulator.settings import SETTINGS

_LEAST_BUDGET = 1e-3  # as a share of a row's highest weight, which keeps scaled weights finite
_TRACE = 1e-9  # With this share everywhere, a load has somewhere to move to.


class RoutedArea(DarkArea):
    """A load has an option for each route to its bus."""

    def __init__(self, grid: Grid, situation: Situation, by_group: dict[int, Routes]) -> None:
        super().__init__(grid, situation, by_group, _along_routes(grid, by_group))
        self._starts = np.flatnonzero(np.diff(self.options["bus"], prepend=-1))  # of each bus's options
        self._scaled_rows: list[Row] = []  # the rows of the groups so far, each with a budget of one
        self._fits: dict[int, np.ndarray] = {}  # by junction, route and option

    def rows_against(self, shares: np.ndarray) -> Iterator[Row]:
        """Yield the rows of the groups, and those of the junctions at which these shares divide the most load."""
        rows, flows_kw = list(super().rows_against(shares)), self._tree.flows(shares * self.options["kw"])
        yield from rows
        self._keep(rows)
        for bus in self._junctions(flows_kw)[: SETTINGS.junctions]:
            routes = np.flatnonzero(self._tree.buses == bus)
            if bus not in self._fits:
                self._fits[bus] = np.array([self._tree.fits_beside(node) for node in routes.tolist()])
            moved = self._moved(shares, self._fits[bus])
            loaded = np.argsort(-flows_kw[routes], kind="stable")[: np.count_nonzero(flows_kw[routes] > 0)]
            for position in loaded[: SETTINGS.junction_routes]:
                self._keep(super().rows_against(moved[position]))
            if self._scaled_rows:
                yield self._junction_row(routes, self._fits[bus], moved)

    def _keep(self, rows: Iterable[Row]) -> None:
        for row in rows:
            # An outage from further down may leave a capacitor live, which adds this to the budget.
            budget = row.budget + row.above_top[1] * self._credit_kvar
            size = max(budget, _LEAST_BUDGET * row.weights.max(initial=0), 1e-300)
            self._scaled_rows.append(Row(row.weights / size, 1.0, row.per_kvar / size))

    def _junctions(self, flows_kw: np.ndarray) -> list[int]:
        """Return the junctions, first the one where the most power comes over other lines than the main one."""
        tree = self._tree
        used = np.flatnonzero(tree.is_on_all_routes & (flows_kw > SETTINGS.least_shared * flows_kw.max()))
        ways, way_of = np.unique([tree.buses[used], tree.branches[used]], axis=1, return_inverse=True)
        ways_kw, (buses, firsts) = np.bincount(way_of.ravel(), flows_kw[used]), np.unique(ways[0], return_index=True)
        shared_kw = np.add.reduceat(ways_kw, firsts) - np.maximum.reduceat(ways_kw, firsts)
        return buses[np.argsort(-shared_kw, kind="stable")[: np.count_nonzero(shared_kw)]].tolist()

    def _moved(self, shares: np.ndarray, fits: np.ndarray) -> np.ndarray:
        """Return for each route the shares that feed as much of each bus, by the options that fit beside it."""
        kept = (shares + _TRACE) * fits
        factors = np.add.reduceat(shares, self._starts) / (np.add.reduceat(kept, self._starts, axis=1) + 1e-300)
        return kept * factors.repeat(np.diff(self._starts, append=len(shares)), axis=1)

    def _junction_row(self, routes: np.ndarray, fits: np.ndarray, moved: np.ndarray) -> Row:
        """Let each route name the row that its moved shares load the most."""
        weights = np.array([row.weights for row in self._scaled_rows])
        named = np.einsum("ro,ko->rk", moved, weights).argmax(axis=1)
        if not self._tree.is_complete:  # A restoration that leaves the bus off may then fit beside none of them.
            fits = fits | ~self._tree.lies_behind(routes)
        least = np.where(fits, weights[named], np.inf).min(axis=0)
        per_kvar = np.max([self._scaled_rows[number].per_kvar for number in named], axis=0)
        return Row(np.where(least < np.inf, least, 0.0), 1.0, per_kvar)


def _along_routes(grid: Grid, by_group: dict[int, Routes]) -> Iterator[np.ndarray]:
    for group, routes in by_group.items():
        nodes = restored_nodes(routes.flow)
        yield options_for(grid, routes.flow.nodes["bus"][nodes], group, nodes)
