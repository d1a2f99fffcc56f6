"""This module lays one dark area out for each branch of its program."""

from functools import cached_property

from switchopt.models.simulator.divisible.gates import Closure, Gates
from switchopt.models.simulator.divisible.meshed_area import MeshedArea
from switchopt.models.simulator.divisible.routed_area import RoutedArea
from switchopt.models.simulator.divisible.routes import lay_out_ties, routes_fit
from switchopt.models.simulator.divisible.shortcuts import has_shortcuts, lay_out_shortcuts
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.divisible.steps import graph_of
from switchopt.models.simulator.grid.records import Grid, Sizes
from switchopt.models.simulator.settings import SETTINGS


class Layouts:
    """An area that `has_routes` can be laid out along them. Any can be laid out as a meshed one."""

    def __init__(self, grid: Grid, sizes: Sizes, situation: Situation) -> None:
        self._grid, self._situation, self._graph = grid, situation, graph_of(grid, situation)
        self._live_nodes = sizes.nodes
        self._once_nodes = len(situation.entries) * int(grid.buses["end"][situation.top] - situation.top)
        self.gates, self.has_routes = Gates(grid, situation, self._graph), has_shortcuts(grid, situation)

    @cached_property
    def is_meshed(self) -> bool:
        """Say whether its loops give it very many routes."""
        nodes = self._live_nodes + self._once_nodes + SETTINGS.spare_route_nodes
        return len(self._situation.loops) > 0 and not routes_fit(self._grid, self._situation, nodes)

    def meshed(self) -> MeshedArea:
        """Lay it out with each load directly behind each tie."""
        nodes = self._live_nodes + len(self._situation.entries)
        return MeshedArea(self._grid, self._situation, lay_out_ties(self._grid, self._situation, nodes))

    def routed(self, closures: tuple[Closure, ...]) -> RoutedArea:
        """Lay it out along the routes that these closures leave. A bus has at most two nodes for each tie."""
        nodes, is_closed = self._live_nodes + 2 * self._once_nodes, self.gates.closed_by(closures)
        by_group, is_taken = lay_out_shortcuts(self._grid, self._situation, nodes, self._graph, is_closed)
        return RoutedArea(self._grid, self._situation, by_group, self.gates, is_taken)
