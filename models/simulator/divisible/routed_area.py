"""This module lists the options of an area along all its routes, and keeps two routes from sharing a line.

Each route has nodes of its own, so two routes over one long line would each see only a part of its flow. But in a
restoration just one route feeds a bus, and only the options that do not cross that route *fit* beside it. So each route
to the bus may name any row, and each option takes its least weight among the rows of the routes that it fits beside.
That gives a row for each *junction*, which is a bus at which loaded routes meet.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.divisible.dark_area import DarkArea, Row, options_for
from switchopt.models.simulator.divisible.routes import Routes, restored_nodes
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import Grid
from switchopt.models.simulator.settings import SETTINGS

_LEAST_BUDGET = 1e-3  # as a share of a row's highest weight, which keeps scaled weights finite
_NO_ROUTES = np.zeros(0, int)


class _Junction(NamedTuple):
    routes: np.ndarray  # its nodes
    fits: np.ndarray  # by route and option
    shortest: np.ndarray  # by route and bus with options: the option that fits and has the shortest route, if any


class RoutedArea(DarkArea):
    """A load has an option for each route to its bus."""

    def __init__(self, grid: Grid, situation: Situation, by_group: dict[int, Routes]) -> None:
        super().__init__(grid, situation, by_group, _along_routes(grid, by_group))
        self._starts = np.flatnonzero(np.diff(self.options["bus"], prepend=-1))  # of each bus's options
        # A route that brings only a capacitor can still take a sector or a junction from another.
        self._sizes_kw = np.maximum(self.options["kw"], -self.options["kvar"])
        # These are the latest rows of the groups, each scaled to a budget of one. They go by option or group first.
        self._weights = np.zeros((len(self.options), SETTINGS.named_rows))
        self._per_kvar, self._kept = np.zeros((self._groups, SETTINGS.named_rows)), 0
        self._known: dict[int, _Junction] = {}  # by bus

    def rows_against(self, shares: np.ndarray) -> Iterator[Row]:
        """Yield the rows of the groups, and those of the junctions at which these shares divide the most load."""
        rows, flows_kw = list(super().rows_against(shares)), self._tree.flows(shares * self._sizes_kw)
        yield from rows
        self._keep(rows)
        for junction in self._junctions(flows_kw, SETTINGS.junctions):
            moved, routes_kw = self._moved(shares, junction), flows_kw[junction.routes]
            loaded = np.argsort(-routes_kw, kind="stable")[: np.count_nonzero(routes_kw > 0)]
            for position in loaded[: SETTINGS.junction_routes]:
                self._keep(super().rows_against(moved[position]))
            if self._kept:
                yield self._junction_row(junction, moved)

    def split(self, shares: np.ndarray) -> list[np.ndarray]:
        """Return the options behind the main line into a sector or a junction, and those behind its other lines."""
        tree, flows_kw = self._tree, self._tree.flows(shares * self._sizes_kw)
        routes = self._into_shared_sector(flows_kw)
        routes = routes if len(routes) else self._into_worst_junction(shares, flows_kw)
        if not len(routes):
            return []
        is_main = tree.branches[routes] == np.bincount(tree.branches[routes], flows_kw[routes]).argmax()
        return [tree.lies_behind(routes[is_main]), tree.lies_behind(routes[~is_main])]

    def _into_shared_sector(self, flows_kw: np.ndarray) -> np.ndarray:
        """Return the routes into the sector of several buses that gets the most power over a second line, if any."""
        tree, sector_of = self._tree, self._situation.sector_of
        if sector_of is None:
            return _NO_ROUTES
        sectors, gray_sizes = sector_of[tree.buses], np.bincount(sector_of[self._situation.is_gray])
        is_gate = tree.gates_into(sector_of) & (gray_sizes[sectors] > 1)
        shared = self._most_shared(sectors, is_gate, flows_kw, SETTINGS.least_sector_share * flows_kw.max())
        self.split_sectors += shared[:1]
        return np.flatnonzero(is_gate & np.isin(sectors, shared[:1]))

    def _into_worst_junction(self, shares: np.ndarray, flows_kw: np.ndarray) -> np.ndarray:
        """Return the routes to the junction whose best loaded route would break its rows the most, if it fed all."""
        junctions, is_loaded = self._junctions(flows_kw, SETTINGS.split_junctions), _is_loaded(flows_kw)
        usages = [self._usages(self._moved(shares, own)[is_loaded[own.routes]]).max(axis=1).min() for own in junctions]
        is_broken = max(usages, default=0.0) >= 1 + SETTINGS.least_split_excess
        return junctions[np.argmax(usages)].routes if is_broken else _NO_ROUTES

    def _keep(self, rows: Iterable[Row]) -> None:
        for row in rows:
            # An outage from further down may leave a capacitor live, which adds this to the budget.
            budget, slot = row.budget + row.above_top[1] * self._credit_kvar, self._kept % SETTINGS.named_rows
            size = max(budget, _LEAST_BUDGET * row.weights.max(initial=0), 1e-300)
            self._weights[:, slot], self._per_kvar[:, slot] = row.weights / size, row.per_kvar / size
            self._kept += 1

    def _junctions(self, flows_kw: np.ndarray, most: int) -> list[_Junction]:
        """Return so many junctions, first the one where the most power comes over other lines than the main one."""
        buses = self._most_shared(self._tree.buses, self._tree.is_on_all_routes, flows_kw, 0.0)
        return [self._junction_at(bus) for bus in buses[:most]]

    def _most_shared(
        self, place_of: np.ndarray, is_gate: np.ndarray, flows_kw: np.ndarray, least_kw: float
    ) -> list[int]:
        """Return the places that get more than this power over other lines than their main one, the most first.

        Power enters the place of a node there if that node is a gate.
        """
        used, lines = np.flatnonzero(is_gate & _is_loaded(flows_kw)), int(self._tree.branches.max()) + 1
        ways, way_of = np.unique(lines * place_of[used] + self._tree.branches[used], return_inverse=True)
        ways_kw, (places, firsts) = np.bincount(way_of, flows_kw[used]), np.unique(ways // lines, return_index=True)
        shared_kw = np.add.reduceat(ways_kw, firsts) - np.maximum.reduceat(ways_kw, firsts)
        return places[np.argsort(-shared_kw, kind="stable")[: np.count_nonzero(shared_kw > least_kw)]].tolist()

    def _junction_at(self, bus: int) -> _Junction:
        if bus not in self._known:
            routes = np.flatnonzero(self._tree.buses == bus)
            fits = np.array([self._tree.fits_beside(node) for node in routes.tolist()])
            by_length = np.lexsort((self._tree.route_r[self._tree.node_of], self.options["bus"]))
            ranks = np.where(fits[:, by_length], np.arange(len(by_length)), len(by_length) - 1)
            self._known[bus] = _Junction(routes, fits, by_length[np.minimum.reduceat(ranks, self._starts, axis=1)])
        return self._known[bus]

    def _moved(self, shares: np.ndarray, junction: _Junction) -> np.ndarray:
        """Return for each route the shares that feed as much of each bus, by the options that fit beside it."""
        moved, routes = shares * junction.fits, np.arange(len(junction.routes))[:, None]
        unfit = np.add.reduceat(shares - moved, self._starts, axis=1)
        moved[routes, junction.shortest] += unfit * junction.fits[routes, junction.shortest]
        return moved

    def _usages(self, moved: np.ndarray) -> np.ndarray:
        """Return how much each of these sets of shares uses of each row that is kept."""
        weights = self._weights[:, : max(self._kept, 1)]
        return np.array([np.einsum("o,ok->k", own[own > 0], weights[own > 0]) for own in moved])

    def _junction_row(self, junction: _Junction, moved: np.ndarray) -> Row:
        """Let each route name the row that its moved shares load the most."""
        named, fits = self._usages(moved).argmax(axis=1), junction.fits
        if not self._tree.is_complete:  # A restoration that leaves the bus off may then fit beside none of them.
            fits = fits | ~self._tree.lies_behind(junction.routes)
        least = np.where(fits, self._weights[:, named].T, np.inf).min(axis=0)
        return Row(np.where(least < np.inf, least, 0.0), 1.0, self._per_kvar[:, named].max(axis=1))


def _is_loaded(flows_kw: np.ndarray) -> np.ndarray:
    return flows_kw > SETTINGS.least_shared * flows_kw.max()


def _along_routes(grid: Grid, by_group: dict[int, Routes]) -> Iterator[np.ndarray]:
    for group, routes in by_group.items():
        nodes = restored_nodes(routes.flow)
        yield options_for(grid, routes.flow.nodes["bus"][nodes], group, nodes)
