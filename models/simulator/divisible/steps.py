"""This module gathers the *steps* that power can take within a dark area: over each line and loop, both ways."""

import numpy as np

from switchopt.models.kernels import Bundle, Ints, Record, Records, slice_kernel
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import IDLE, Grid


class Step(Record):
    """A step leads over a branch from the bus `tail`."""

    tail: int
    bus: int
    branch: int


class Graph(Bundle):
    """Its buses count from the area's `top`. The reverse of each step is one too."""

    steps: Records[Step]  # sorted by their tails
    first_steps: Ints  # by bus, and one more
    top: int


def steps_of(tails: np.ndarray, buses: np.ndarray, branches: np.ndarray) -> Records[Step]:
    """Return a step for each of these."""
    steps = Step.zeros(len(tails))
    steps["tail"], steps["bus"], steps["branch"] = tails, buses, branches
    return steps


def loops_of(grid: Grid, situation: Situation) -> Records[Step]:
    """Return the steps over the area's loops, both ways and between buses of the grid."""
    tails, buses, branches = (grid.entries[name][situation.loops] for name in ("tail", "bus", "branch"))
    steps = Step.joined(steps_of(tails, buses, branches), steps_of(buses, tails, branches ^ 1))
    return steps[np.unique(steps["branch"], return_index=True)[1]]


def graph_of(grid: Grid, situation: Situation) -> Graph:
    """Gather the steps between the gray buses, without the dead ends that have no load."""
    buses, top = grid.buses, situation.top
    is_used = np.append(situation.is_gray & (buses["role"] != IDLE), False)  # The last one stands for a source.
    lower = np.flatnonzero(is_used[:-1] & is_used[buses["parent"]])
    upper, down = buses["parent"][lower], 2 * buses["line"][lower]
    steps = Step.joined(steps_of(upper, lower, down), steps_of(lower, upper, down + 1), loops_of(grid, situation))
    steps = steps[np.argsort(steps["tail"], kind="stable")]
    steps["tail"] -= top
    steps["bus"] -= top
    return Graph(steps, np.searchsorted(steps["tail"], np.arange(buses["end"][top] - top + 1)), top)


@slice_kernel
def steps_from(graph: Graph, bus: int) -> Records[Step]:
    """Return the steps that start at this bus. Their reverses are those that end there."""
    return graph.steps[graph.first_steps[bus] : graph.first_steps[bus + 1]]
