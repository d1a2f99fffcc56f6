"""This module lays one feeder out for the dynamic program, whatever the prices.

Buses go by their offset in the feeder, in depth-first order with the largest branch last. A *layer* is a stage at one
load level. Each layer is a problem of its own, and pays a share of a switch's price by its fault hours.
"""

import math
from typing import Any

import numpy as np

from switchopt.instances.question.places import ANYWHERE, DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Bundle, FloatCube, FloatGrid, Floats, Record, RecordGrid, Records
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import Entry, Grid


class Vertex(Record):
    """A vertex is a bus of the feeder, with the line above it. Load is in the measure of the objective."""

    below: float  # the load of its subtree
    before: float  # the load of the buses before it
    parent: int
    end: int
    offered: int  # the place bits that are worth trying
    first_label_set: int  # Add a position to this to get the label set for sectors with this top.


class LayerVertex(Record):
    """This is a vertex in one layer."""

    line_h: float  # fault hours a year
    bus_h: float
    hours_before: float  # of the buses before it
    cap: float  # the most that the simulator restores of its subtree, with a switch everywhere
    cap_below: float  # the same, with its own sector black
    has_exact_caps: int
    standing: int  # the place bits of the existing devices that are ready
    # The rest depends on the ties that are decided.
    headroom_kw: float  # of the ties into its subtree
    restorable: float  # of its subtree, after any fault above
    max_restored: float  # of its subtree, after a fault in its own sector
    max_isolated: float  # of its subtree, after a fault that is isolated on its line
    most_below: float  # the most that the subtrees below it can have restorable together
    spanning_h: float  # the most hours of faults that can span from its sector into restorable ones
    most_spanning_h: float  # the same, for any sector below it
    tie_price: float  # of the cheapest tie into its subtree
    tie: int  # that tie
    has_internal_tie: int


class Layer(Record):
    stage: int  # in the grid
    level: int


class Tie(Record):
    """This is a candidate on a tie that touches the feeder."""

    candidate: int
    site: int
    choice: int  # OUT, FREE or IN
    is_shared: int  # with another feeder


class Head(Record):
    """These are the figures of a feeder as a whole."""

    weightless: float  # the load of the buses that draw no power
    per_kw: float  # the most load per kW at any other
    constant: float  # the value of the stages that no candidate changes
    feeder: int
    # The rest is for the layer in hand.
    top_price: float  # of the dearest tie that is still to be paid for
    is_capped: int  # whether the joint headroom of the ties can bind


class PricedFeeder(Bundle):
    """This is one feeder at given prices."""

    grid: Grid
    head: Head
    layers: Records[Layer]
    vertices: Records[Vertex]
    in_layer: RecordGrid[LayerVertex]
    ties: Records[Tie]
    place_prices: FloatCube  # by layer, bus and set of place bits: the layer's share of their price
    tie_prices: FloatGrid  # by layer and tie
    group_kw: Floats  # by bus: the headroom of one group's ties into its subtree


_PLACE_SETS = np.array([[places >> bit & 1 for places in range(8)] for bit in range(3)], float)


class FeederLayout:
    """`active` lists the candidates that can change the feeder's value."""

    def __init__(self, simulator: Simulator, feeder: int) -> None:
        grid, span = simulator.grid, simulator.grid.feeders[feeder]
        buses, entries = slice(span["start"], span["end"]), grid.entries[span["entry_start"] : span["entry_end"]]
        self.feeder, self.line_candidates = feeder, simulator.at_site[buses]
        loads, kw = grid.loads[simulator.measure, buses], grid.buses["kw"][buses]
        self.vertices, self.label_set_count = _vertices(grid, buses, loads)
        self._weightless, self._per_kw = loads[kw <= 0].sum(), (loads[kw > 0] / kw[kw > 0]).max(initial=0)

        stages = range(span["stage_start"], span["stage_end"])
        changing = [stage for stage in stages if simulator.can_change(feeder, stage)]
        self.constant_stages = [(feeder, stage) for stage in stages if stage not in changing]
        self.constant: float | None = None if self.constant_stages else 0.0  # their value, once a worker has found it
        # Without a tie, the levels differ only in their weight.
        weights = grid.level_weights if len(entries) else grid.level_weights.sum(keepdims=True)
        self.layers = Layer.of_rows([(stage, level) for stage in changing for level in range(len(weights))])
        self.in_layer = _layer_vertices(simulator, buses, self.layers, weights)

        hours = (self.in_layer["line_h"] + self.in_layer["bus_h"]).sum(axis=1) + 1e-300
        changes = np.stack([self.in_layer["standing"] & mask == 0 for mask in (UPSTREAM, ANYWHERE, DOWNSTREAM)], -1)
        self._place_shares = _shares(hours[:, None, None] * changes * (self.line_candidates >= 0))
        is_offered = self._place_shares.any(axis=0)
        self.vertices["offered"] = np.dot(is_offered, (1, 2, 4))
        self.ties, self._tie_shares = _ties(simulator, entries, grid.stages["start_h"][self.layers["stage"]], hours)
        self.active = np.concatenate([self.line_candidates[is_offered], self.ties["candidate"]])

    def priced(self, grid: Grid, prices: np.ndarray) -> PricedFeeder:
        """Return the feeder at these prices, which go by candidate and have a zero at the end."""
        head = Head.single(weightless=self._weightless, per_kw=self._per_kw, constant=self.constant, feeder=self.feeder)
        place_prices = np.ascontiguousarray((self._place_shares * prices[self.line_candidates]) @ _PLACE_SETS)
        tie_prices = np.ascontiguousarray(self._tie_shares * prices[self.ties["candidate"]])
        arrays = self.layers, self.vertices, self.in_layer, self.ties, place_prices, tie_prices
        return PricedFeeder(grid, head, *arrays, np.zeros(len(self.vertices)))


def _shares(weights: np.ndarray) -> np.ndarray:
    total = weights.sum(axis=0)
    return weights / np.where(total > 0, total, 1)


def _vertices(grid: Grid, buses: slice, loads: np.ndarray) -> tuple[Records[Vertex], int]:
    """Return the vertices, and the number of their label sets."""
    vertices = Vertex.zeros(len(loads))
    vertices["parent"] = np.maximum(grid.buses["parent"][buses] - buses.start, -1)
    vertices["end"], vertices["before"] = grid.buses["end"][buses] - buses.start, loads.cumsum() - loads
    parents, ends, below = vertices["parent"].tolist(), vertices["end"].tolist(), loads.tolist()
    for bus in range(len(loads) - 1, 0, -1):
        below[parents[bus]] += below[bus]
    first_sets, count = list[int](), 0
    for bus, (parent, end) in enumerate(zip(parents, ends, strict=True)):
        is_last_branch = bus > 0 and end == ends[parent]
        first_sets.append(first_sets[parent] if is_last_branch else count - bus - 1)
        count += 0 if is_last_branch else end - bus
    vertices["below"], vertices["first_label_set"] = below, first_sets
    return vertices, count


def _layer_vertices(
    simulator: Simulator, buses: slice, layers: Records[Layer], level_weights: np.ndarray
) -> RecordGrid[LayerVertex]:
    grid, scales = simulator.grid, simulator.problem.demand.scale * level_weights[layers["level"], None]
    rows: Any = grid.stage_rows[grid.stages["offset"][layers["stage"], None] + np.arange(buses.start, buses.stop)]
    found = LayerVertex.grid(*rows.shape)
    found["standing"], found["cap"], found["cap_below"] = rows["standing"], math.inf, math.inf
    found["line_h"] = scales * (rows["line_h"] + rows["temporary_h"] * ~simulator.cleared_as_it_is[buses])
    found["bus_h"] = scales * rows["bus_h"]
    hours = found["line_h"] + found["bus_h"]
    found["hours_before"] = hours.cumsum(axis=1) - hours
    return found


def _ties(
    simulator: Simulator, entries: Records[Entry], starts_h: np.ndarray, hours: np.ndarray
) -> tuple[Records[Tie], np.ndarray]:
    """Return the candidates on these entries that change any layer, and each layer's share of their prices."""
    candidates, standing_h = simulator.grid.candidates, dict(entries[["site", "standing_h"]].tolist())
    offered = np.array([tie for site in standing_h for tie in simulator.at_site[site] if tie >= 0], int)
    ready_h = np.array([standing_h[site] for site in candidates["site"][offered]])
    shares = _shares(hours[:, None] * (ready_h > starts_h[:, None]))
    offered, ties = offered[shares.any(axis=0)], Tie.zeros(int(shares.any(axis=0).sum()))
    ties["candidate"] = offered
    ties["site"] = candidates["site"][offered]
    ties["is_shared"] = candidates["other"][offered] >= 0
    return ties, shares[:, shares.any(axis=0)]
